// The panel for the selected node.

import { covering, lowerBound, where } from "#columns";
import { button, having, make, rows, section, some } from "#dom";
import { CERTAIN, POSSIBLE } from "#highlight";
import { nodeLink } from "#links";
import {
  DEEDS,
  callOf,
  extents,
  facts,
  functionOf,
  hasFailed,
  holds,
  isFinal,
  laneOf,
  lines,
  nameOf,
  nodes,
  sync,
  threadOf,
  threadTitle,
} from "#model";
import { pathOf } from "#path";
import { sourceOf } from "#source";
import { select, state } from "#state";
import { counted, duration, grouped } from "#units";
import { readsOf, writesOf } from "#values";

/** @import { Spot } from "#source" */

/** @param {number} node */
const previous = (node) => (node > laneOf(node).first ? node - 1 : -1);

/** @param {number} node */
function spotsOf(node) {
  const [lane, placeOfCall] = [
    laneOf(node),
    (/** @type {number} */ ended) => facts.places[facts.calls[nodes.call[ended]]?.place],
  ];
  /** @type {Spot[]} */
  const spots = [{ source: placeOfCall(previous(node)), tag: "start" }];
  for (const row of where(lines.node.length, (row) => lines.node[row] === node)) {
    spots.push({ source: facts.places[lines.place[row]], tag: DEEDS[lines.deed[row]] });
  }
  const [own, isBad] = [facts.places[nodes.place[node]], hasFailed(lane) && isFinal(node)];
  if (nodes.call[node] >= 0) spots.push({ source: placeOfCall(node), tag: isBad ? "stuck" : "end", isBad });
  else if (own?.place === threadOf(lane).place) spots.push({ source: own, tag: isBad ? "signal" : "end", isBad });
  return spots.filter((spot) => spot.source);
}

/**
 * A call, and the nodes at the other end of its sync edges.
 * @param {string} title
 * @param {number} ended The node that ends in it, or -1.
 * @param {string} relation
 * @param {number[]} others
 */
function callRow(title, ended, relation, others) {
  const call = facts.calls[nodes.call[ended]];
  if (!call && others.length === 0) return null;
  const wait = extents.start[ended + 1] - extents.start[ended] - extents.length[ended];
  return make(
    "li",
    make("span.muted", title),
    call && make("code", callOf(ended)),
    call?.error === null && make("span.tag.bad", "never returned"),
    !!call?.error && make("span.tag", `error ${call.error}`),
    nodes.waits[ended] === 1 && call.error !== null && wait >= 0 && make("span.tag.lock", `waited ${duration(wait)}`),
    others.length > 0 && [make("span.muted", relation), some(make("div.chips"), others, 3, (node) => nodeLink(node))],
  );
}

/** @param {number} node */
function synchronisation(node) {
  const sources = [...sync.from.subarray(lowerBound(sync.to, node), lowerBound(sync.to, node + 1))];
  const targets = [...where(sync.from.length, (edge) => sync.from[edge] === node)].map((edge) => sync.to[edge]);
  const calls = [callRow("Starts", previous(node), "after", sources), callRow("Ends", node, "before", targets)];
  const held = rows(covering(holds, node), (row) => {
    const place = facts.places[holds.place[row]]?.place;
    return make("li", make("code", facts.names[holds.name[row]]), place && make("span.muted", `taken in ${place}`));
  });
  return [
    section(
      "Locks held",
      held || make("p.muted", facts.agedOut ? "None that was taken in what is left of the run." : "None."),
    ),
    section("Synchronisation", calls.some(Boolean) && make("ul.rows", calls)),
  ];
}

function sliceSummary() {
  if (!state.slice) return null;
  const certain = state.slice.count(CERTAIN) - 1;
  const possible = state.slice.count(POSSIBLE) - 1 - certain;
  const parts = [
    certain > 0 && `${counted(certain, "node")}`,
    possible > 0 && `possibly ${certain ? `${grouped(possible)} more` : counted(possible, "node")}`,
  ];
  const text = parts.filter(Boolean).join(", and ");
  return having(make("p.muted", text ? `Its slice is lit up: ${text}.` : "Its slice is empty."), { id: "slice" });
}

/** @param {number} node */
export function detailsOf(node) {
  const lane = laneOf(node);
  const title = make("h2", nameOf(node), " ", make("span.muted", functionOf(node)));
  const close = having(
    button("button.push", "Overview", () => select(-1)),
    { title: "Select nothing (Esc)" },
  );
  const when = `${duration(extents.length[node])}, from ${duration(extents.start[node])}`;
  const fate = `${threadTitle(threadOf(lane).thread)} ${facts.fates[lane.thread]}.`;
  return [
    make("div.title", title, close),
    make("p.muted", `Thread ${threadTitle(threadOf(lane).thread)} · ${when}`),
    sliceSummary(),
    isFinal(node) && make(hasFailed(lane) ? "p.callout.bad" : "p.callout", fate),
    readsOf(node),
    section("Source", sourceOf(spotsOf(node))),
    ...writesOf(node),
    ...synchronisation(node),
    section("Path", pathOf(node)),
  ];
}
