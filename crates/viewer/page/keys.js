// The keyboard. One table drives both the keys and their list in the help.

import { byId, fill, make } from "#dom";
import { laneIndexOf, laneOf, lanes, lastOf, nodeCount } from "#model";
import { nextMatch } from "#search";
import { select, setFound, state } from "#state";
import { TABS, showTab } from "#tabs";
import { GUTTER, fit, nodeBy, pan, pointOf, reveal, view, visibleLanes, zoom } from "#viewport";

/** @type {Record<string, string>} */
const CAPTIONS = { ArrowLeft: "←", ArrowRight: "→", ArrowUp: "↑", ArrowDown: "↓", Escape: "Esc" };

/** @param {(node: number) => number} step From the selected node. With none selected, one in view is taken. */
function move(step) {
  if (nodeCount === 0) return;
  const node = state.selected < 0 ? nodeBy(lanes[visibleLanes()[0]], view.from) : step(state.selected);
  select(node, false);
  reveal(node);
}

/** @param {number} offset */
const along = (offset) => move((node) => Math.max(laneOf(node).first, Math.min(lastOf(laneOf(node)), node + offset)));

/** @param {number} offset */
function across(offset) {
  move((node) => nodeBy(lanes[laneIndexOf(node) + offset] ?? laneOf(node), view.axis.starts[node]));
}

/**
 * About the selected node, if it is in view.
 * @param {number} factor
 */
export function zoomBy(factor) {
  const x = state.selected < 0 ? -1 : pointOf(state.selected).x;
  zoom(factor, x >= GUTTER && x <= view.width ? x : (GUTTER + view.width) / 2);
}

/** @param {string} selector */
function press(selector) {
  const element = document.querySelector(selector);
  if (element instanceof HTMLElement) element.click();
}

/** @type {[keys: string[], help: string, action: (which: number) => void, isForTimeline?: boolean][]} */
const KEYS = [
  [["ArrowLeft", "ArrowRight"], "The node before or after", (which) => along(which ? 1 : -1), true],
  [["ArrowUp", "ArrowDown"], "The thread above or below", (which) => across(which ? 1 : -1), true],
  [["Home", "End"], "The thread's first or last node", (which) => along(which ? nodeCount : -nodeCount), true],
  [["w"], "The writer of the first value that the node read", () => press('[aria-label="Reads"] a'), true],
  [["b"], "Back to the node before that", () => history.back(), true],
  [["+", "-", "0"], "Zoom in, zoom out, or show all", (which) => (which === 2 ? fit() : zoomBy(which ? 0.5 : 2)), true],
  [["z"], "Zoom to the node", () => state.selected >= 0 && reveal(state.selected, true), true],
  [["a", "d"], "Move left or right", (which) => pan(which ? 200 : -200, 0), true],
  [["x"], "Switch between order and time", () => press('[id^="axis"][aria-pressed="false"]'), true],
  [["/"], "Search", () => byId("search").focus()],
  [["n", "p"], "The next or the previous match", (which) => nextMatch(which ? -1 : 1), true],
  [["Escape"], "Clear the selection, then the search", () => (state.selected < 0 ? setFound(null) : select(-1)), true],
  [["1", "2", "3", "4"], "The tabs", (which) => showTab(TABS[which])],
  [["t"], "Light or dark", () => press("#theme")],
  [["?"], "This help", () => press("#open-help")],
];

export function startKeys() {
  const row = (/** @type {(typeof KEYS)[0]} */ [keys, help]) => [
    make(
      "dt",
      keys.map((key) => make("kbd", CAPTIONS[key] ?? key)),
    ),
    make("dd", help),
  ];
  fill(byId("keys"), KEYS.flatMap(row));
  document.addEventListener("keydown", (event) => {
    const isTaken = event.target === byId("search") || byId("help").hasAttribute("open");
    if (isTaken || event.ctrlKey || event.metaKey || event.altKey) return;
    const key = event.key === "=" ? "+" : event.key;
    const [keys, , action, isForTimeline] = KEYS.find(([keys]) => keys.includes(key)) ?? [];
    if (!keys || !action || (isForTimeline && byId("timeline").hidden)) return;
    event.preventDefault();
    action(keys.indexOf(key));
  });
}
