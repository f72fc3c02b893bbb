// What happened: the headline, and the panel for when no node is selected.

import { button, byId, fill, make, rows, section } from "#dom";
import { nodeLink } from "#links";
import { facts, hasFailed, lanes, lastOf, numberedLanes, threadOf, threadTitle } from "#model";
import { findName, leadingNames } from "#matches";
import { raceCount } from "#races";
import { setFound } from "#state";
import { showTab } from "#tabs";
import { baseName, bytes, counted } from "#units";

/** @import { FileUse, Lane } from "./facts.d.ts" */

const { summary } = facts;
const crashed = lanes.find((lane) => threadOf(lane).ending === "signalled");
const [deadlock] = summary.lock_cycles;

/** The node to open the page on, or -1. */
export function firstSuspect() {
  const lane = deadlock ? numberedLanes.get(deadlock[0].thread) : crashed;
  return lane ? lastOf(lane) : -1;
}

export function showHeadline() {
  const program = baseName(summary.program) || "The program";
  const culprit =
    crashed && !deadlock ? `, in ${threadOf(crashed).place ?? threadTitle(threadOf(crashed).thread)}` : "";
  const outcome = `${deadlock ? "deadlocked; " : summary.signal ? "was " : ""}${facts.outcome}`;
  const isBad = deadlock || summary.signal || summary.exit_status;
  fill(byId("headline"), make("b", program), " ", make(isBad ? "span.alarm" : "span", outcome), culprit);
  byId("figures").textContent =
    `${counted(summary.threads, "thread")} · ${counted(summary.nodes, "node")} · ${summary.memory} memory`;
  document.title = `${program} · Inspector`;

  const gaps = [
    ...summary.damage.slice(0, 1).map((damage) => `This is the intact part of an incomplete recording: ${damage}.`),
    ...(facts.agedOut ? ["The start of this run aged out of the ring, so earlier writes are not known."] : []),
    ...facts.omissions,
  ];
  fill(
    byId("omissions"),
    gaps.map((gap) => make("p", gap)),
  );
  byId("omissions").hidden = gaps.length === 0;
}

/** @param {Lane} lane */
function threadRow(lane) {
  const fate = make(hasFailed(lane) ? "span.alarm" : "span.muted", facts.fates[lane.thread]);
  return make(
    "li",
    make("b", threadTitle(threadOf(lane).thread)),
    fate,
    make("span.push", nodeLink(lastOf(lane), undefined, "")),
  );
}

/** @param {string} name */
const nameButton = (name) => button("button.name", name, () => setFound(findName(name)));

/** @param {FileUse} file */
function fileRow({ path, bytes: moved, mapped_bytes: mapped }) {
  return make("li", nameButton(path), make("span.muted.push", moved ? bytes(moved) : `${bytes(mapped)} mapped`));
}

/** @param {(typeof deadlock)[0]} step */
function deadlockRow({ thread, call, object_name: object, waits_for: other }) {
  const lane = numberedLanes.get(thread);
  return make(
    "li",
    lane ? nodeLink(lastOf(lane)) : `T${thread}`,
    `waits for T${other} in`,
    make("code", `${call}(${object})`),
  );
}

export function overview() {
  const failedFirst = [...lanes.filter(hasFailed), ...lanes.filter((lane) => !hasFailed(lane))];
  const valueRow = (/** @type {[string, number]} */ [name, count]) =>
    make("li", nameButton(name), make("span.muted.push", counted(count, "time")));
  return [
    make("h2", "Overview"),
    make(
      "p.callout",
      make("b", "Click any node"),
      " to see what it read and who wrote that. A node is what a thread did between two synchronisation calls.",
    ),
    raceCount > 0 &&
      button("button.callout.bad", `${counted(raceCount, "data race")} found. Show`, () => showTab("races")),
    ...summary.warnings.slice(0, 5).map((warning) => make("p.callout.caution", warning)),
    section("Deadlock", rows(summary.lock_cycles.flat(), deadlockRow)),
    section("Certainly passed between threads", rows(leadingNames(), valueRow, 4)),
    section("How each thread ended", rows(failedFirst, threadRow)),
    section("Inputs", rows(summary.inputs, fileRow, 3)),
    section("Outputs", rows(summary.outputs, fileRow, 3)),
  ];
}
