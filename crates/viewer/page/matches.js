// Finds the nodes that used a variable or a file, or that ran a function.

import { CERTAIN, Highlight, POSSIBLE } from "#highlight";
import {
  data,
  facts,
  isCertain,
  isPlumbing,
  items,
  laneIndexOf,
  laneOf,
  lastOf,
  lines,
  nodeCount,
  nodeNamed,
  nodes,
  transfers,
  writes,
} from "#model";
import { hasStep } from "#path";

/** @import { Found } from "#state" */
/** @import { Source, Step } from "./facts.d.ts" */

const cargoCount = (items.cargo.at(-1) ?? -1) + 1;
const levelOf = (/** @type {number | boolean} */ exact) => (exact ? CERTAIN : POSSIBLE);

/**
 * @param {string} title
 * @param {string} kind
 * @param {[string, Highlight][]} groups
 * @returns {Found}
 */
function found(title, kind, groups) {
  const all = new Highlight();
  for (const [, { levels }] of groups) {
    for (let node = 0; node < nodeCount; node++) all.levels[node] = Math.max(all.levels[node], levels[node]);
  }
  return { title, kind, all, groups };
}

/**
 * A variable with its members, a heap block, a lock or a file.
 * @param {string} text
 */
export function findName(text) {
  const isPart = (/** @type {string} */ part, /** @type {string} */ whole) =>
    part.startsWith(whole) && /^$|^[.[+]/.test(part.slice(whole.length));
  const isFile = new Set(Array.from(transfers.name, (name) => facts.names[name]));
  const isPlain = (/** @type {string} */ name) => !isFile.has(name) && !isFile.has(text);
  // A write to a variable may have been to the member that is wanted.
  const fit = (/** @type {string} */ name) =>
    name === text || (isPlain(name) && isPart(name, text))
      ? CERTAIN
      : isPlain(name) && isPart(text, name)
        ? POSSIBLE
        : 0;
  const fits = Uint8Array.from(facts.names, fit);
  const carried = new Uint8Array(cargoCount);
  items.cargo.forEach((cargo, item) => {
    carried[cargo] = Math.max(carried[cargo], Math.min(fits[items.name[item]], levelOf(items.read[item])));
  });

  const [written, read, used] = [new Highlight(), new Highlight(), new Highlight()];
  writes.name.forEach((name, row) => {
    if (fits[name]) written.add(writes.first[row], writes.more[row], Math.min(fits[name], levelOf(writes.exact[row])));
  });
  data.cargo.forEach((cargo, edge) => {
    const level = Math.min(carried[cargo], levelOf(isCertain(edge)));
    if (level) read.add(data.to[edge], data.toMore[edge], level);
    if (level === CERTAIN) written.add(data.from[edge], 0, level);
  });
  transfers.name.forEach((name, row) => {
    const group = transfers.output[row] ? written : read;
    if (fits[name]) group.add(transfers.first[row], transfers.more[row], levelOf(transfers.exact[row]));
  });
  nodes.object.forEach((name, node) => fits[name] === CERTAIN && used.add(node, 0, CERTAIN));
  return found(text, isFile.has(text) ? "file" : "data", [
    ["Written by", written],
    ["Read by", read],
    ["Synchronised on by", used],
  ]);
}

/**
 * A function or a source file.
 * @param {string} text
 * @param {"function" | "file"} key
 */
export function findCode(text, key) {
  const fits = Uint8Array.from(facts.places, (/** @type {Source} */ place) => Number(place[key] === text));
  const ran = new Highlight();
  for (let node = 0; node < nodeCount; node++) {
    if (fits[nodes.place[node]]) ran.add(node, 0, CERTAIN);
    if (fits[facts.calls[nodes.call[node]]?.place] && node < lastOf(laneOf(node))) ran.add(node + 1, 0, CERTAIN);
  }
  lines.place.forEach((place, row) => fits[place] && ran.add(lines.node[row], 0, CERTAIN));
  const passes = (/** @type {Step} */ step) =>
    step.kind === "call"
      ? key === "function" && step.function === text
      : step.kind === "line" && (key === "file" ? step.file : step.inlined) === text;
  for (const { id, flow } of facts.paths ?? []) if (hasStep(flow, passes)) ran.add(nodeNamed(id), 0, CERTAIN);
  return found(text, key === "file" ? "source file" : key, [["Known to run in", ran]]);
}

/** @type {[string, number][] | undefined} */
let leading;

/** What one thread certainly read from another, with how often, the commonest first. */
export function leadingNames() {
  if (leading) return leading;
  const uses = new Int32Array(cargoCount);
  data.cargo.forEach((cargo, edge) => {
    if (isCertain(edge) && !isPlumbing(edge) && laneIndexOf(data.from[edge]) !== laneIndexOf(data.to[edge]))
      uses[cargo]++;
  });
  /** @type {Map<string, number>} */
  const counts = new Map();
  items.cargo.forEach((cargo, item) => {
    const name = facts.names[items.name[item]];
    if (uses[cargo] && items.read[item]) counts.set(name, (counts.get(name) ?? 0) + uses[cargo]);
  });
  return (leading = [...counts].sort(([, left], [, right]) => right - left));
}
