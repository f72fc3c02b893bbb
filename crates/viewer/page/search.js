// The search box, and the panel for what it found.

import { button, byId, fill, having, make, section, some } from "#dom";
import { CERTAIN, POSSIBLE } from "#highlight";
import { nodeLink } from "#links";
import { findCode, findName } from "#matches";
import { facts, lanes, nameOf, nodeNamed, threadOf, threadTitle, transfers } from "#model";
import { hasStep } from "#path";
import { select, setFound, state } from "#state";
import { counted, grouped } from "#units";
import { reveal } from "#viewport";

/** @import { Highlight } from "#highlight" */
/** @import { Found } from "#state" */
/** @typedef {{text: string, kind: string}} Entry */

const MOST_SUGGESTIONS = 10;
const MOST_LINKS = 200;
const input = /** @type {HTMLInputElement} */ (byId("search"));
const list = byId("suggestions");

/** @type {Entry[] | undefined} */
let entries;
/** @type {Entry[]} */
let suggestions = [];
let active = 0;

function allEntries() {
  const files = new Set(Array.from(transfers.name, (name) => facts.names[name]));
  const functions = new Set(facts.places.map((place) => place.function));
  const sources = new Set(facts.places.map((place) => place.file));
  for (const { flow } of facts.paths ?? []) {
    hasStep(flow, (step) => {
      if (step.kind === "call") functions.add(step.function);
      if (step.kind === "line") sources.add(step.file);
      return false;
    });
  }
  /** @type {[string, Iterable<string | null>][]} */
  const kinds = [
    ["data", new Set(facts.names.filter((name) => !files.has(name) && !/^T\d+$/.test(name)))],
    ["function", functions],
    ["file", files],
    ["source file", sources],
    ["thread", lanes.map((lane) => threadTitle(threadOf(lane).thread))],
  ];
  return kinds.flatMap(([kind, texts]) => [...texts].flatMap((text) => (text ? [{ text, kind }] : [])));
}

/**
 * Those that start with the query come first, and short ones before long.
 * @param {string} query
 */
function matching(query) {
  if (nodeNamed(query) >= 0) return [{ text: nameOf(nodeNamed(query)), kind: "node" }];
  const ranked = (entries ??= allEntries()).flatMap((entry) => {
    const at = entry.text.toLowerCase().indexOf(query);
    return at < 0 ? [] : [{ entry, rank: (at > 0 ? 1e6 : 0) + entry.text.length }];
  });
  return ranked.sort((left, right) => left.rank - right.rank).map(({ entry }) => entry);
}

/** @param {boolean} isOpen */
function setOpen(isOpen) {
  list.hidden = !isOpen;
  input.setAttribute("aria-expanded", String(isOpen));
}

/** @param {Entry} entry */
function choose({ text, kind }) {
  setOpen(false);
  input.value = "";
  if (kind === "node" || kind === "thread") {
    goTo(
      kind === "node"
        ? nodeNamed(text)
        : (lanes.find((lane) => threadTitle(threadOf(lane).thread) === text)?.first ?? -1),
    );
  } else {
    select(-1);
    setFound(
      kind === "function" ? findCode(text, kind) : kind === "source file" ? findCode(text, "file") : findName(text),
    );
  }
  byId("canvas").focus();
}

function suggest() {
  const query = input.value.trim().toLowerCase();
  const all = query ? matching(query) : [];
  suggestions = all.slice(0, MOST_SUGGESTIONS);
  const options = suggestions.map((entry, index) => {
    const option = make("li", make("code", entry.text), make("span.muted.push", entry.kind.replace(" ", "\u00a0")));
    option.addEventListener("mousedown", (event) => event.preventDefault());
    option.addEventListener("click", () => choose(entry));
    return having(option, { role: "option", id: `option-${index}`, "aria-selected": String(index === active) });
  });
  const more = all.length - suggestions.length;
  const note = all.length === 0 ? "Nothing in this recording has that name." : more > 0 && `and ${grouped(more)} more`;
  fill(list, options, note && make("li.muted", note));
  input.setAttribute("aria-activedescendant", `option-${active}`);
  setOpen(query !== "");
}

export function startSearch() {
  input.addEventListener("input", () => {
    active = 0;
    suggest();
  });
  input.addEventListener("focus", suggest);
  input.addEventListener("blur", () => setOpen(false));
  input.addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: suggestions.length - 1 }[event.key];
    if (step !== undefined && suggestions.length > 0) {
      event.preventDefault();
      active = (active + step) % suggestions.length;
      suggest();
    }
    if (event.key === "Enter" && suggestions[active]) choose(suggestions[active]);
    if (event.key === "Escape") input.blur();
  });
}

/** @param {number} node Or -1, to stay. */
export function goTo(node) {
  if (node < 0) return;
  select(node);
  reveal(node, true);
}

/** @param {1 | -1} direction */
export function nextMatch(direction) {
  goTo(state.found?.all.next(state.selected, direction) ?? -1);
}

/** @param {Found} found */
export function foundBar({ title, all }) {
  const count = all.count(CERTAIN)
    ? counted(all.count(CERTAIN), "node")
    : `possibly ${counted(all.count(POSSIBLE), "node")}`;
  const control = (/** @type {string} */ text, /** @type {string} */ label, /** @type {() => void} */ action) =>
    having(button("button", text, action), { title: label, "aria-label": label });
  return make(
    "div.found",
    make("span", make("code", title), make("span.muted", ` ${count}`)),
    make("span.push"),
    control("‹", "Previous match (p)", () => nextMatch(-1)),
    control("›", "Next match (n)", () => nextMatch(1)),
    control("×", "Clear the search", () => setFound(null)),
  );
}

/**
 * @param {Highlight} group
 * @param {number} level
 */
function links(group, level) {
  const latest = group.latest(level, MOST_LINKS);
  const count = group.count(level) - (level === POSSIBLE ? group.count(CERTAIN) : 0);
  const cut = count > latest.length ? `; here are the last ${latest.length}` : "";
  const title = `${level === POSSIBLE ? "Possibly " : ""}${counted(count, "node")}${count > 1 ? ", newest first" : ""}${cut}`;
  const chips = some(make("div.chips"), latest, level === CERTAIN ? 8 : 4, (node) => nodeLink(node));
  return count > 0 && make(level === CERTAIN ? "div.card" : "div.card.possible", make("p.muted", title), chips);
}

/** @param {Found} found */
export function foundPanel({ groups }) {
  return groups.map(([title, group]) => section(title, links(group, CERTAIN), links(group, POSSIBLE)));
}
