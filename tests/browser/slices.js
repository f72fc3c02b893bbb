// Holds the page's slices against ones worked out plainly from `graph --json`.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

/**
 * @typedef {Record<"kind" | "from" | "to" | "from_last" | "to_last" | "granularity", string>} Ends
 * @typedef {Ends & Record<"exact" | "own_stack" | "libc", boolean>} Edge
 */

/**
 * @param {string} first
 * @param {string} last
 */
function range(first, last) {
  const [thread, start] = first.split(".");
  return Array.from(
    { length: Number(last.split(".")[1]) - Number(start) + 1 },
    (_, step) => `${thread}.${Number(start) + step}`,
  );
}

/**
 * @param {Edge[]} edges
 * @param {string} start
 */
function reached(edges, start) {
  /** @type {Map<string, Edge[]>} */
  const into = new Map();
  for (const edge of edges) {
    for (const node of range(edge.to, edge.to_last)) if (!into.get(node)?.push(edge)) into.set(node, [edge]);
  }
  const nodes = new Set([start]);
  for (const node of nodes) {
    for (const edge of into.get(node) ?? []) for (const writer of range(edge.from, edge.from_last)) nodes.add(writer);
  }
  return [...nodes].sort();
}

/**
 * Checks the slice of the selected node, and returns how many nodes it has.
 * @param {import("playwright-core").Page} page
 * @param {string} graphFile
 */
export async function checkSlice(page, graphFile) {
  const { start, certain, all, shown } = await page.evaluate(async () => {
    const [{ state }, { nameOf }] = [await import("#state"), await import("#model")];
    const atLeast = (/** @type {number} */ least) =>
      [...(state.slice?.levels ?? [])].flatMap((level, node) => (level >= least ? [nameOf(node)] : [])).sort();
    return { start: nameOf(state.selected), certain: atLeast(2), all: atLeast(1), shown: state.shown };
  });
  /** @type {Edge[]} */
  const edges = JSON.parse(readFileSync(graphFile, "utf8")).edges;
  const data = edges.filter((edge) => edge.kind === "data" && (shown.plumbing || !(edge.own_stack || edge.libc)));
  const sure = data.filter((edge) => edge.exact && edge.granularity === "byte");
  assert.deepEqual(certain, reached(sure, start), `the certain slice of ${start}`);
  assert.deepEqual(all, reached(shown.possible ? data : sure, start), `the slice of ${start}`);
  return all.length;
}
