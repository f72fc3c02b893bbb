// Draws one thread's nodes. Those too small to see are folded into bars, so the cost follows the pixels.

import { lowerBound } from "#columns";
import { CERTAIN, Highlight, POSSIBLE } from "#highlight";
import { callOf, facts, functionOf, hasFailed, holds, isFinal, lanes, lastOf, nameOf, nodes } from "#model";
import { bar, box, hatches, pen, theme, write } from "#paint";
import { state } from "#state";
import { GUTTER, boxHeight, positionAt, scale, view, visibleNodes, xOf, yOf } from "#viewport";

const LEAST_BOX_PIXELS = 5;
const BAR_PIXELS = 3;

const locked = new Highlight();
holds.first.forEach((first, row) => locked.add(first, holds.more[row], CERTAIN));

/**
 * Far beyond the canvas, shapes lose their precision.
 * @param {number} position
 */
const nearX = (position) => Math.max(GUTTER - 8, Math.min(view.width + 8, xOf(position)));

/** @param {number} node */
function lookOf(node) {
  if (node === state.selected) return { fill: theme.data, stroke: theme.data };
  switch (state.slice?.levels[node]) {
    case CERTAIN:
      return { fill: theme["data-soft"], stroke: theme.data, weight: 1.5 };
    case POSSIBLE:
      return { fill: theme.surface, stroke: theme.data, isDashed: true };
    default:
      return { fill: theme.node, stroke: theme.outline };
  }
}

/**
 * The strips over the nodes that a search found, and under those that hold a lock.
 * @param {number} first
 * @param {number} end
 * @param {number} x
 * @param {number} y
 * @param {number} width
 */
function drawStrips(first, end, x, y, width) {
  const found = state.found?.all.best(first, end);
  if (found) bar(found === CERTAIN ? theme.found : hatches.found, x, y - boxHeight() / 2 - 6, width, 4);
  pen.globalAlpha = locked.count(CERTAIN, first, end) / (end - first);
  bar(theme.lock, x, y + boxHeight() / 2 + 2, width, 3);
  pen.globalAlpha = 1;
}

/**
 * @param {number} node
 * @param {number} y
 */
function drawBox(node, y) {
  const [left, height] = [nearX(view.axis.starts[node]), boxHeight()];
  const width = nearX(view.axis.end(node)) - left;
  box(lookOf(node), left, y - height / 2, width, height);
  drawStrips(node, node + 1, left + 1, y, width - 2);
  if (width < 34) return;
  const [x, isSelected] = [left + width / 2, node === state.selected];
  const detail = height >= 34 ? functionOf(node) : "";
  const name = { colour: isSelected ? theme["on-data"] : theme.text, font: "600 12px" };
  pen.font = `${name.font} ${theme.sans}`;
  if (pen.measureText(nameOf(node)).width > width - 4) return;
  write(nameOf(node), name, x, detail ? y - 7 : y + 1);
  write(detail, { colour: isSelected ? theme["on-data"] : theme.muted, font: "11px" }, x, y + 9, width - 4);
}

/**
 * Nodes from `first` up to `end`, as one bar: as high as they were busy, under the time that they waited for locks.
 * @param {number} first
 * @param {number} end
 * @param {number} x
 * @param {number} y
 */
function drawBar(first, end, x, y) {
  const { busy, waiting } = view.axis;
  const height = boxHeight();
  const pixels = (/** @type {number} */ length) => Math.round(((length * scale()) / BAR_PIXELS) * height);
  const worked = Math.min(height, Math.max(height / 3, pixels(busy[end] - busy[first])));
  const waited = Math.min(height - worked, pixels(waiting[end - 1] - waiting[first]));
  const [top, level] = [y - (worked + waited) / 2, state.slice?.best(first, end)];
  if (waited > 0) bar(theme.waiting, x, top, BAR_PIXELS, waited);
  bar([theme.folded, theme["data-soft"], theme.data][level ?? 0], x, top + waited, BAR_PIXELS, worked);
  if (level === POSSIBLE) bar(hatches.data, x, top + waited, BAR_PIXELS, worked);
  drawStrips(first, end, x, y, BAR_PIXELS);
}

/**
 * The call that ends `node`, which lasts until `until`.
 * @param {number} node
 * @param {number} until
 * @param {number} y
 */
function drawCall(node, until, y) {
  const left = nearX(view.axis.end(node));
  const width = nearX(until) - left;
  if (width < 1) return;
  if (nodes.waits[node] && width >= BAR_PIXELS) {
    box({ fill: theme.waiting, stroke: theme.waiting }, left, y - 5, width, 10);
  } else if (state.shown.control) {
    bar(theme.outline, left, y - 1, width, 1.5);
  }
  if (width < 70 || boxHeight() < 24) return;
  const text = callOf(node).replace("pthread_", "");
  write(text, { colour: theme.muted, font: "11px" }, left + width / 2, y - 13, width - 10);
}

/**
 * @param {number} x
 * @param {number} y
 */
function drawFailure(x, y) {
  box({ fill: theme.alarm, stroke: theme.surface, weight: 2 }, x - 10, y - 10, 20, 20);
  write("!", { colour: theme.surface, font: "700 13px" }, x, y + 1);
}

/**
 * Returns whether any of its nodes were folded.
 * @param {number} index
 */
export function drawLane(index) {
  const [lane, y, { axis }] = [lanes[index], yOf(index), view];
  const [[first, last], final] = [visibleNodes(lane), lastOf(lane)];
  const isWide = (/** @type {number} */ node) => axis.lengths[node] * scale() >= LEAST_BOX_PIXELS;
  let isFolded = false;
  for (let node = first, end; node <= last; node = end) {
    end = node + 1;
    if (isWide(node)) {
      drawBox(node, y);
    } else {
      // Bars are cut at fixed positions, so that they keep their heights as the view moves.
      const span = BAR_PIXELS / scale();
      const from = Math.floor(axis.starts[node] / span) * span;
      end = lowerBound(axis.starts, from + span, end, final + 1);
      if (isWide(end - 1)) end--;
      drawBar(node, end, Math.round(xOf(from)), y);
      isFolded ||= end > node + 1;
    }
    const hangs = facts.calls[nodes.call[end - 1]]?.error === null;
    if (end <= final || hangs) drawCall(end - 1, hangs ? axis.last : axis.starts[end], y);
  }
  const selected = state.selected;
  if (selected >= first && selected <= last && !isWide(selected)) {
    const look = { fill: theme.data, stroke: theme.surface, weight: 2 };
    box(look, xOf(axis.starts[selected]) - 3, y - boxHeight() / 2 - 8, 8, boxHeight() + 16);
  }
  if (hasFailed(lane) && isFinal(final) && axis.end(final) <= positionAt(view.width)) {
    drawFailure(xOf(axis.end(final)) - 4, y - boxHeight() / 2 - 3);
  }
  return isFolded;
}
