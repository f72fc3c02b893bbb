// What a node read and from whom, and what it wrote and for whom.

import { covering } from "#columns";
import { having, make, rows, section, some } from "#dom";
import { nodeLink } from "#links";
import {
  Mark,
  amounts,
  cargoOf,
  data,
  extents,
  facts,
  isCertain,
  isUnordered,
  nameOf,
  readerOf,
  transfers,
  writerOf,
  writes,
} from "#model";
import { isShown, state } from "#state";
import { bytes, counted } from "#units";

const FEW_LINKS = 3;

/** @typedef {{name: string, certain: boolean, others: Map<number, number>}} Value `others` maps nodes to edges. */

/**
 * The things that some edges carry, the certain first, each with the nodes at the other end.
 * @param {number[]} edges
 * @param {(edge: number) => number} otherEnd
 */
function valuesOn(edges, otherEnd) {
  /** @type {Map<string, Value>} */
  const values = new Map();
  for (const edge of edges.filter(isShown)) {
    for (const { name, isRead } of cargoOf(edge)) {
      const certain = isRead && isCertain(edge);
      if (!certain && !state.shown.possible) continue;
      const value = values.get(`${certain}${name}`) ?? { name, certain, others: new Map() };
      values.set(`${certain}${name}`, value);
      value.others.set(otherEnd(edge), edge);
    }
  }
  return [...values.values()].sort((left, right) => Number(right.certain) - Number(left.certain));
}

/**
 * Why a value is only possible.
 * @param {number} edge
 */
function doubt(edge) {
  if (!(data.marks[edge] & Mark.writerExact)) return "The writer is not known exactly.";
  if (!(data.marks[edge] & Mark.readerExact)) return "The reader may have read it, but was not seen to.";
  return "The reader used the same page, but perhaps not these bytes.";
}

/**
 * @param {Value} value
 * @param {"from" | "to"} side Where the other nodes are.
 */
function valueRow({ name, certain, others }, side) {
  const link = (/** @type {[number, number]} */ [node, edge]) => {
    const [first, more] = [data[side][edge], data[`${side}More`][edge]];
    const element = nodeLink(node, more ? `${nameOf(first)}–${nameOf(first + more).split(".")[1]}` : undefined);
    return certain ? element : having(element, { title: doubt(edge) });
  };
  const direction = side === "from" ? -1 : 1;
  const nearestFirst = [...others].sort(([left], [right]) => direction * (extents.step[left] - extents.step[right]));
  const verb = side === "from" ? ["possibly from", "written by"] : ["possibly read by", "read by"];
  const unordered = [...others.values()].some(isUnordered) && make(certain ? "span.tag.bad" : "span.tag", "unordered");
  if (unordered)
    unordered.title = "No lock or other call puts the write before the read. That alone does not prove a race.";
  const links = some(make("div.chips"), nearestFirst, FEW_LINKS, link);
  return make(
    certain ? "li" : "li.possible",
    make("code", name),
    make("span.muted", verb[Number(certain)]),
    links,
    unordered,
  );
}

/**
 * @param {number} node
 * @param {0 | 1} output
 */
function files(node, output) {
  const own = covering(transfers, node).filter((row) => transfers.output[row] === output);
  return rows(own, (row) => {
    const amount = `${transfers.exact[row] ? "" : "possibly, up to "}${bytes(amounts.bytes[row])}`;
    const tag = make("span.tag", output ? "output" : "input");
    return make(
      transfers.exact[row] ? "li" : "li.possible",
      make("code", facts.names[transfers.name[row]]),
      make("span.muted", amount),
      tag,
    );
  });
}

/**
 * All that is certain, and a little of the rest.
 * @param {Value[]} values
 * @param {"from" | "to"} side
 */
function valueRows(values, side) {
  const certain = values.filter((value) => value.certain).length;
  return rows(values, (value) => valueRow(value, side), Math.min(certain, 6) + 2);
}

/** @param {number} node */
export function readsOf(node) {
  const values = valueRows(
    valuesOn(state.incoming, (edge) => writerOf(edge, node)),
    "from",
  );
  const [inputs, hidden] = [files(node, 0), state.incoming.filter((edge) => !isShown(edge)).length];
  const none = `None${hidden ? ` but ${counted(hidden, "edge")} that the switches hide` : " of what another node wrote"}.`;
  return section("Reads", inputs, values, !values && !inputs && make("p.muted", none));
}

/** @param {number} node */
export function writesOf(node) {
  const own = covering(writes, node).filter((row) => state.shown.plumbing || !writes.plumbing[row]);
  own.sort((left, right) => writes.exact[left] - writes.exact[right]);
  const written = [...new Map(own.map((row) => [facts.names[writes.name[row]], writes.exact[row]]))];
  written.sort(([, left], [, right]) => right - left);
  const outgoing = covering({ first: data.from, more: data.fromMore }, node);
  const row = (/** @type {[string, number]} */ [name, exact]) =>
    exact ? make("li", make("code", name)) : make("li.possible", make("code", name), make("span.muted", "possibly"));
  const [outputs, list] = [files(node, 1), rows(written, row, 4)];
  return [
    section("Writes", outputs, list, !outputs && !list && make("p.muted", "None outside its own stack and glibc.")),
    section(
      "Passed on",
      valueRows(
        valuesOn(outgoing, (edge) => readerOf(edge, node)),
        "to",
      ),
    ),
  ];
}
