// Which part of the timeline is on the canvas, and where each node lies on it.

import { lowerBound, runningSums } from "#columns";
import { extents, facts, laneIndexOf, lanes, lastOf, nodeCount, nodes } from "#model";
import { announce } from "#state";

/** @import { Lane } from "./facts.d.ts" */

/** The room for the threads' names, the ruler and the scroll bar. */
export const [GUTTER, RULER, SCROLLER] = [132, 26, 14];
const MARGIN = 18;
/** Up to so many nodes, all have room for their names when only their order counts. */
const FEW_NODES = 150;
const COMFORTABLE_PIXELS = 90;

class Axis {
  /** @type {Float64Array | undefined} */
  #busy;
  /** @type {Float64Array | undefined} */
  #waiting;

  /**
   * @param {Float64Array} starts
   * @param {Float64Array} lengths
   * @param {number} finest The least stretch that may fill the canvas.
   * @param {number} [last]
   */
  constructor(starts, lengths, finest, last) {
    this.starts = starts;
    this.lengths = lengths;
    this.finest = finest;
    this.first = lanes.reduce((first, lane) => Math.min(first, starts[lane.first]), starts[0] ?? 0);
    const end = lanes.reduce((end, lane) => Math.max(end, this.end(lastOf(lane))), this.first + 1);
    const hangs = lanes.some((lane) => facts.calls[nodes.call[lastOf(lane)]]?.error === null);
    this.last = hangs ? Math.max(end, last ?? end + 4) : end;
  }

  /** @param {number} node */
  end(node) {
    return this.starts[node] + this.lengths[node];
  }

  /** Running sums of the nodes' lengths. */
  get busy() {
    return (this.#busy ??= runningSums(nodeCount, (node) => this.lengths[node]));
  }

  /** Running sums of the lock waits after the nodes. */
  get waiting() {
    const wait = (/** @type {number} */ node) => Math.max(0, this.starts[node + 1] - this.end(node)) || 0;
    return (this.#waiting ??= runningSums(nodeCount, (node) => (nodes.waits[node] ? wait(node) : 0)));
  }
}

export const ORDER = new Axis(extents.step, extents.steps, 12);
export const TIME = new Axis(extents.start, extents.length, 100, facts.end);

export const view = {
  axis: nodeCount <= FEW_NODES ? ORDER : TIME,
  from: 0,
  to: 1,
  /** In pixels. */
  scrolled: 0,
  width: 1000,
  height: 500,
};

const clamp = (/** @type {number} */ value, /** @type {number} */ low, /** @type {number} */ high) =>
  Math.max(low, Math.min(high, value));
const lanesHeight = () => view.height - RULER - SCROLLER;

/** Pixels for each unit of the axis. */
export const scale = () => Math.max(1, view.width - GUTTER - 2 * MARGIN) / (view.to - view.from);
/** @param {number} position */
export const xOf = (position) => GUTTER + MARGIN + (position - view.from) * scale();
/** @param {number} x */
export const positionAt = (x) => view.from + (x - GUTTER - MARGIN) / scale();
export const laneHeight = () => Math.floor(clamp(lanesHeight() / lanes.length, 30, 180));
export const boxHeight = () => 2 * Math.round(clamp(laneHeight() * 0.22, 9, 25));
export const mostScrolled = () => Math.max(0, lanes.length * laneHeight() - lanesHeight());
/**
 * The middle of a lane.
 * @param {number} index
 */
export const yOf = (index) => Math.round(RULER + (index + 0.5) * laneHeight() - view.scrolled);

/** @param {number} y */
const laneIndexAt = (y) => Math.floor((y - RULER + view.scrolled) / laneHeight());

export function visibleLanes() {
  const [first, last] = [laneIndexAt(RULER), Math.min(lanes.length - 1, laneIndexAt(view.height))];
  return Array.from({ length: last - first + 1 }, (_, offset) => first + offset);
}

/**
 * The last node of a lane to start by `position`, or else its first.
 * @param {Lane} lane
 * @param {number} position
 */
export function nodeBy(lane, position, axis = view.axis) {
  return Math.max(lane.first, lowerBound(axis.starts, Math.floor(position) + 1, lane.first, lastOf(lane) + 1) - 1);
}

/**
 * The first and the last node of a lane that may be on the canvas.
 * @param {Lane} lane
 */
export const visibleNodes = (lane) => [nodeBy(lane, positionAt(GUTTER)), nodeBy(lane, positionAt(view.width))];

/**
 * The node under or near a point, or -1.
 * @param {number} x
 * @param {number} y
 */
export function nodeAt(x, y) {
  const lane = lanes[laneIndexAt(y)];
  if (!lane || x < GUTTER || y < RULER || Math.abs(y - yOf(laneIndexAt(y))) > boxHeight() / 2 + 6) return -1;
  const before = nodeBy(lane, positionAt(x));
  const distance = (/** @type {number} */ node) =>
    Math.max(xOf(view.axis.starts[node]) - x, x - xOf(view.axis.end(node)));
  const nearest = before < lastOf(lane) && distance(before + 1) < distance(before) ? before + 1 : before;
  return distance(nearest) < 6 ? nearest : -1;
}

/**
 * A point so far along the part of a node that is on the canvas.
 * @param {number} node
 */
export function pointOf(node, along = 0.5) {
  const [left, right] = [xOf(view.axis.starts[node]), xOf(view.axis.end(node))];
  const [from, to] = [clamp(GUTTER, left, right), clamp(view.width, left, right)];
  return { x: from + (to - from) * along, y: yOf(laneIndexOf(node)) };
}

/**
 * @param {number} from
 * @param {number} length
 */
export function show(from, length) {
  const { first, last, finest } = view.axis;
  const shown = Math.min(Math.max(length, finest), last - first);
  view.from = clamp(from + (length - shown) / 2, first, last - shown);
  view.to = view.from + shown;
  view.scrolled = clamp(view.scrolled, 0, mostScrolled());
  announce("view");
}

export const fit = () => show(view.axis.first, view.axis.last - view.axis.first);

/**
 * @param {number} right In pixels.
 * @param {number} down
 */
export function pan(right, down) {
  view.scrolled += down;
  show(view.from + right / scale(), view.to - view.from);
}

/**
 * @param {number} factor
 * @param {number} x Stays where it is.
 */
export function zoom(factor, x) {
  const [pivot, length] = [positionAt(x), view.to - view.from];
  const shrink = Math.max(1 / factor, view.axis.finest / length);
  show(pivot - (pivot - view.from) * shrink, length * shrink);
}

/**
 * Brings a node into view and, if `closely`, zooms in until it can be read.
 * @param {number} node
 */
export function reveal(node, closely = false) {
  const { axis } = view;
  const middle = (laneIndexOf(node) + 0.5) * laneHeight();
  view.scrolled = clamp(view.scrolled, middle + laneHeight() / 2 - lanesHeight(), middle - laneHeight() / 2);
  const pixels = Math.max(axis.lengths[node], 1) * scale();
  const length = (view.to - view.from) * (closely && pixels < COMFORTABLE_PIXELS / 2 ? pixels / COMFORTABLE_PIXELS : 1);
  const isInView = length === view.to - view.from && axis.end(node) >= view.from && axis.starts[node] <= view.to;
  show(isInView ? view.from : axis.starts[node] + (axis.lengths[node] - length) / 2, length);
}

/**
 * Keeps the same stretch of the run in view.
 * @param {Axis} axis
 */
export function setAxis(axis) {
  const old = view.axis;
  const isWhole = view.to - view.from >= old.last - old.first;
  // The event nearest to a position, of all threads, says where that is on the other axis.
  const convert = (/** @type {number} */ position) => {
    let [least, converted] = [Infinity, axis.first];
    for (const lane of lanes) {
      const node = nodeBy(lane, position, old);
      for (const near of [node, Math.min(node + 1, lastOf(lane))]) {
        const distance = Math.abs(old.starts[near] - position);
        if (distance < least) [least, converted] = [distance, axis.starts[near]];
      }
    }
    return converted;
  };
  const [from, to] = isWhole ? [axis.first, axis.last] : [convert(view.from), convert(view.to)];
  view.axis = axis;
  show(from, to - from);
}
