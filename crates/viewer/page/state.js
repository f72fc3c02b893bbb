// What the user has chosen. The selected node lives in the address, so the browser's Back button retraces a search.

import { isCertain, isPlumbing, nameOf, nodeNamed } from "#model";
import { backwardSlice, edgesInto } from "#slice";

/** @import { Highlight } from "#highlight" */

/**
 * @typedef {object} Found
 * @property {string} title
 * @property {string} kind
 * @property {Highlight} all
 * @property {[string, Highlight][]} groups
 */

export const state = {
  selected: -1,
  /** @type {Highlight | null} */
  slice: null,
  /** @type {number[]} The data edges into the selected node, shown or not. */
  incoming: [],
  /** @type {Found | null} */
  found: null,
  /** @type {Record<string, boolean>} By the names of the toolbar's switches. */
  shown: { control: true, sync: true, data: true, possible: true, plumbing: false },
};

/** Sends `selection`, `edges`, `found` and `view`. */
const changes = new EventTarget();

/**
 * @param {string[]} kinds
 * @param {() => void} listener
 */
export function onChange(kinds, listener) {
  for (const kind of kinds) changes.addEventListener(kind, listener);
}

/** @param {string} kind */
export function announce(kind) {
  changes.dispatchEvent(new Event(kind));
}

/** @param {number} edge */
export function isShown(edge) {
  const { shown } = state;
  return (isCertain(edge) ? shown.data : shown.possible) && (shown.plumbing || !isPlumbing(edge));
}

function updateSlice() {
  state.slice = state.selected < 0 ? null : backwardSlice(state.selected, isShown);
}

/** @param {number} node Or -1 for none. */
export function select(node, remember = true) {
  if (node !== state.selected) {
    state.selected = node;
    state.incoming = node < 0 ? [] : edgesInto(node);
    updateSlice();
    const address = node < 0 ? "#" : `#${nameOf(node)}`;
    if (node !== nodeNamed(location.hash.slice(1))) {
      if (remember) location.assign(address);
      else location.replace(address);
    }
  }
  announce("selection");
}

/**
 * @param {string} kind
 * @param {boolean} isOn
 */
export function showEdges(kind, isOn) {
  state.shown[kind] = isOn;
  updateSlice();
  announce("edges");
}

/** @param {Found | null} found */
export function setFound(found) {
  state.found = found;
  announce("found");
}
