// Shows source lines, with what happened at each.

import { having, make, some } from "#dom";
import { facts } from "#model";
import { baseName } from "#units";

/** @import { Source } from "./facts.d.ts" */
/** @typedef {{source: Source, tag: string, isBad?: boolean}} Spot */

/** The lines shown on either side of a spot. */
const CONTEXT = 2;
/** Tags, the least telling first. */
const WEIGHTS = ["read", "write", "update", "allocate", "free", "input", "output", "start", "end"];
const files = new Map(facts.sources.map(({ file, lines, changed }) => [file, { lines: new Map(lines), changed }]));

/**
 * @param {string} file
 * @param {number} line
 */
export const textAt = (file, line) => files.get(file)?.lines.get(line);

/**
 * The weightiest thing that happened at one place. The tooltip has the rest.
 * @param {Spot[]} spots
 */
function tags(spots) {
  if (spots.length === 0) return null;
  const weight = (/** @type {Spot} */ spot) => (spot.isBad ? WEIGHTS.length : WEIGHTS.indexOf(spot.tag));
  const { tag, isBad } = spots.reduce((best, spot) => (weight(spot) > weight(best) ? spot : best));
  const title = [...new Set(spots.map((spot) => spot.tag))].join(", ");
  return having(make(isBad ? "span.tag.bad" : "span.tag", tag), { title });
}

/**
 * @template Key
 * @param {Spot[]} spots
 * @param {(source: Source) => Key} keyOf
 */
function grouped(spots, keyOf) {
  /** @type {Map<Key, Spot[]>} */
  const groups = new Map();
  for (const spot of spots) {
    const key = keyOf(spot.source);
    if (!groups.get(key)?.push(spot)) groups.set(key, [spot]);
  }
  return groups;
}

/**
 * @param {string} file
 * @param {Spot[]} spots
 */
function excerpt(file, spots) {
  const marked = grouped(spots, (source) => source.line ?? 0);
  const around = (/** @type {number} */ line) =>
    Array.from({ length: 2 * CONTEXT + 1 }, (_, at) => line - CONTEXT + at);
  const shown = new Set([...marked.keys()].flatMap(around).filter((line) => textAt(file, line) !== undefined));
  const numbers = [...shown].sort((left, right) => left - right);
  const indents = numbers.map((line) => textAt(file, line)?.search(/\S/) ?? -1).filter((indent) => indent >= 0);
  const margin = indents.reduce((least, indent) => Math.min(least, indent), Infinity);
  const row = (/** @type {number} */ line) => {
    const [here, text] = [marked.get(line) ?? [], textAt(file, line)?.slice(margin) ?? ""];
    const element = make(
      "div",
      make("span.number", String(line)),
      having(make("pre", text || " "), { title: text }),
      tags(here),
    );
    element.classList.toggle("marked", here.length > 0);
    element.classList.toggle(
      "bad",
      here.some((spot) => spot.isBad),
    );
    element.classList.toggle("break", line > numbers[0] && !shown.has(line - 1));
    return element;
  };
  const warning = files.get(file)?.changed && make("span.alarm", " changed since the build, so lines may have moved");
  return some(make("div.source", having(make("p", baseName(file), warning), { title: file })), numbers, 24, row);
}

/**
 * Excerpts where the page has the text, and the names of the other places.
 * @param {Spot[]} spots
 */
export function sourceOf(spots) {
  const withText = grouped(spots, ({ file, line }) => (file && line && textAt(file, line) !== undefined ? file : ""));
  const bare = [...grouped(withText.get("") ?? [], (source) => source.place ?? "an unknown place")];
  withText.delete("");
  const row = (/** @type {[string, Spot[]]} */ [place, here]) =>
    make("li", make("span", make("code", place)), tags(here));
  return [
    ...[...withText].map(([file, here]) => excerpt(file, here)),
    bare.length > 0 && some(make("ul.rows"), bare, 4, row),
  ];
}
