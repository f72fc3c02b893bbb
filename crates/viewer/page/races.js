// The Races tab.

import { make, some } from "#dom";
import { namedLink } from "#links";
import { facts, threadTitle } from "#model";
import { sourceOf } from "#source";
import { counted } from "#units";

/** @import { Access, Race, Races } from "./facts.d.ts" */

const { races: report } = facts;
export const raceCount = typeof report === "string" ? 0 : report.races.length;

/** @param {Access} access */
function side(access) {
  const locks = access.locks.map((lock) => lock.symbol).join(", ");
  return make(
    "div",
    make(
      "p",
      make("b", threadTitle(access.thread)),
      ` ${access.kind}s it in `,
      namedLink(access.node),
      make("span.muted", `, holding ${locks || "no lock"}`),
    ),
    access.function !== null && make("p", make("code", access.function)),
    access.place !== null && sourceOf([{ source: access, tag: access.operation ?? access.kind, isBad: true }]),
  );
}

/**
 * @param {Race} race
 * @param {boolean} isCertain
 */
function raceCard({ symbol, offset, count, reason, accesses }, isCertain) {
  const tag = make(isCertain ? "span.tag.bad" : "span.tag", isCertain ? "race" : "not proven");
  const title = make(
    "p",
    tag,
    " ",
    make("code", make("b", offset ? `${symbol}+${offset}` : symbol)),
    make("span.muted", ` seen ${counted(count, "time")}`),
  );
  return make(
    isCertain ? "div.card" : "div.card.possible",
    title,
    reason && make("p.muted", reason),
    make("div.sides", accesses.map(side)),
  );
}

/** @param {Races["inversions"][0]} inversion */
function inversionCard({ steps }) {
  const sides = steps.map(({ thread, node, holds, takes }) =>
    make(
      "div",
      make(
        "p",
        make("b", threadTitle(thread)),
        " holds ",
        make("code", holds.symbol),
        " and takes ",
        make("code", takes.symbol),
        " in ",
        namedLink(node),
      ),
      sourceOf([
        { source: holds, tag: "holds" },
        { source: takes, tag: "takes", isBad: true },
      ]),
    ),
  );
  return make("div.card", make("div.sides", sides));
}

/**
 * @template Item
 * @param {string} title
 * @param {string} meaning
 * @param {Item[]} items
 * @param {(item: Item) => HTMLElement} card
 */
function part(title, meaning, items, card) {
  return items.length === 0 ? [] : [make("h2", title), make("p.muted", meaning), some(make("div"), items, 10, card)];
}

export function racesTab() {
  if (typeof report === "string") return [make("p.callout.caution", `Races were not analysed: ${report}.`)];

  return [
    make("h2", raceCount > 0 ? counted(raceCount, "data race") : "No data race was found"),
    make("p.muted", "In a race, two threads use the same bytes, one of them writes, and nothing orders the two."),
    some(make("div"), report.races, 10, (race) => raceCard(race, true)),

    ...part("Possible races", "The recording can neither prove these nor rule them out.", report.possible, (race) =>
      raceCard(race, false),
    ),
    ...part("Locks taken in opposite orders", "Another run could deadlock here.", report.inversions, inversionCard),
    make("h2", "What this recording can show"),
    ...report.notes.map((note) => make("p", note)),
  ];
}
