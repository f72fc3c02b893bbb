// The graph. A node is a row of `nodes`, and those of one lane are neighbours. An index of -1 means none.

import { columns, json, lowerBound } from "#columns";
import { baseName } from "#units";

/** @import { Facts, Lane } from "./facts.d.ts" */

export const Mark = { certain: 1, writerExact: 2, readerExact: 4, ordered: 8, ownStack: 16, libc: 32, throughFile: 64 };
export const DEEDS = ["read", "write", "update", "input", "output", "allocate", "free"];

export const [facts, nodes, extents, holds, sync, data, items, writes, transfers, amounts, lines] = await Promise.all([
  /** @type {Promise<Facts>} */ (json("facts")),
  columns("nodes", Int32Array, ["call", "object", "place", "waits"]),
  columns("nodes", Float64Array, ["start", "length", "step", "steps"]),
  columns("holds", Int32Array, ["first", "more", "name", "place"]),
  columns("sync", Int32Array, ["to", "from"]),
  columns("data", Int32Array, ["to", "toMore", "from", "fromMore", "marks", "cargo"]),
  columns("items", Int32Array, ["cargo", "name", "read"]),
  columns("writes", Int32Array, ["first", "more", "name", "exact", "plumbing"]),
  columns("transfers", Int32Array, ["first", "more", "name", "output", "exact"]),
  columns("transfers", Float64Array, ["bytes"]),
  columns("lines", Int32Array, ["node", "place", "deed"]),
]);

export const { lanes } = facts;
export const nodeCount = nodes.call.length;
const laneStarts = Int32Array.from(lanes, (lane) => lane.first);

/** @param {Lane} lane */
export const threadOf = (lane) => facts.summary.thread_list[lane.thread];
/** @param {Lane} lane */
export const lastOf = (lane) => lane.first + lane.count - 1;
/** @param {number} node */
export const laneIndexOf = (node) => lowerBound(laneStarts, node + 1) - 1;
/** @param {number} node */
export const laneOf = (node) => lanes[laneIndexOf(node)];

/** By thread number. */
export const numberedLanes = new Map(lanes.map((lane) => [threadOf(lane).thread, lane]));

/** @param {Lane} lane */
export function roleOf(lane) {
  const { thread, name, routine } = threadOf(lane);
  return name ?? routine ?? (thread === 0 ? "main" : "");
}

/** @param {number} number */
export function threadTitle(number) {
  const lane = numberedLanes.get(number);
  return `T${number} ${lane ? roleOf(lane) : ""}`.trim();
}

/**
 * Whether it crashed, or is a part of a deadlock.
 * @param {Lane} lane
 */
export const hasFailed = (lane) => threadOf(lane).ending === "signalled" || deadlocked.has(threadOf(lane).thread);
const deadlocked = new Set(facts.summary.lock_cycles.flat().map((step) => step.thread));

/**
 * Whether nothing of its thread comes after it, in the page or beyond.
 * @param {number} node
 */
export function isFinal(node) {
  return node === lastOf(laneOf(node)) && (facts.calls[nodes.call[node]]?.error ?? null) === null;
}

/** @param {number} node */
export function nameOf(node) {
  const lane = laneOf(node);
  return `T${threadOf(lane).thread}.${node - lane.first + lane.index}`;
}

/**
 * The node with a name such as `T2.5`, or -1.
 * @param {string} name
 */
export function nodeNamed(name) {
  const [, thread, index] = /^T(\d+)\.(\d+)$/i.exec(name) ?? [];
  const lane = numberedLanes.get(Number(thread));
  const offset = lane ? Number(index) - lane.index : -1;
  return lane && offset >= 0 && offset < lane.count ? lane.first + offset : -1;
}

/** @param {number} node */
export function functionOf(node) {
  const place = facts.places[nodes.place[node]];
  return place ? (place.function ?? baseName(place.place ?? "")) : "";
}

/**
 * The call that ends a node, with its object.
 * @param {number} node
 */
export function callOf(node) {
  const call = facts.calls[nodes.call[node]];
  return call ? `${call.name}(${facts.names[nodes.object[node]] ?? ""})` : "";
}

/**
 * What a data edge carries. `isRead` says that a known read address lies in it.
 * @param {number} edge
 */
export function cargoOf(edge) {
  const carried = [];
  for (let item = lowerBound(items.cargo, data.cargo[edge]); items.cargo[item] === data.cargo[edge]; item++) {
    carried.push({ name: facts.names[items.name[item]], isRead: items.read[item] === 1 });
  }
  return carried;
}

/** @param {number} edge */
export const isCertain = (edge) => (data.marks[edge] & Mark.certain) !== 0;
/** @param {number} edge */
export const isPlumbing = (edge) => (data.marks[edge] & (Mark.ownStack | Mark.libc)) !== 0;
/**
 * Neither synchronisation, glibc nor the kernel puts the write before the read.
 * @param {number} edge
 */
export const isUnordered = (edge) => (data.marks[edge] & (Mark.ordered | Mark.libc | Mark.throughFile)) === 0;

/**
 * Of the nodes that may have written, the last that started before `reader` ended.
 * @param {number} edge
 * @param {number} reader
 */
export function writerOf(edge, reader) {
  const [first, end] = [data.from[edge], extents.step[reader] + extents.steps[reader]];
  const writer = lowerBound(extents.step, end, first, first + data.fromMore[edge] + 1) - 1;
  return Math.max(first, writer === reader ? writer - 1 : writer);
}

/**
 * Of the nodes that may have read, the first that had not ended when `writer` started.
 * @param {number} edge
 * @param {number} writer
 */
export function readerOf(edge, writer) {
  const [first, last] = [data.to[edge], data.to[edge] + data.toMore[edge]];
  const reader = Math.max(first, lowerBound(extents.step, extents.step[writer] + 1, first, last + 1) - 1);
  const isOver = reader === writer || extents.step[reader] + extents.steps[reader] < extents.step[writer];
  return Math.min(last, isOver ? reader + 1 : reader);
}
