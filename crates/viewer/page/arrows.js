// Draws sync and data edges. Where there are too many to read, it draws an even sample.

import { lowerBound, where } from "#columns";
import { POSSIBLE } from "#highlight";
import { cargoOf, data, isCertain, isUnordered, lanes, readerOf, sync, writerOf } from "#model";
import { box, fitted, pen, theme } from "#paint";
import { isShown, onChange, state } from "#state";
import { GUTTER, boxHeight, laneHeight, pointOf, view, visibleLanes, visibleNodes } from "#viewport";

const MOST_INCOMING = 16;
const MOST_LABELS = 4;
const LEAST_ARCH_PIXELS = 8;
/** An arrow from further off than so many canvases is as good as level. */
const FURTHEST = 20;

/** @typedef {{x: number, y: number}} Point */
/** @typedef {{colour: string, weight: number, opacity: number, isDashed?: boolean}} Look */

/**
 * @typedef {object} Layer
 * @property {Int32Array} targets The node that each edge leads to, in rising order.
 * @property {number} most
 * @property {(index: number, opacity: number) => void} draw
 */

/** @type {Layer[] | null} */
let layers = null;
onChange(["selection", "edges"], () => (layers = null));

/** How many arrows the frame has so far. */
let drawn = 0;

/**
 * Leaves one box and enters the other by their facing sides, or arches over a lane. Returns a point for its label.
 * @param {Point} from
 * @param {Point} to
 * @param {Look} look
 */
function drawArrow(from, to, { colour, weight, opacity, isDashed }) {
  if (from.y === to.y && Math.abs(from.x - to.x) < LEAST_ARCH_PIXELS) return null;
  drawn++;
  const down = Math.sign(to.y - from.y);
  const [leave, enter] = down === 0 ? [-1, 1] : [down, down];
  const [x0, x1] = [from.x, to.x].map((x) => Math.max(-FURTHEST * view.width, Math.min(FURTHEST * view.width, x)));
  const [y0, tip] = [from.y + (leave * boxHeight()) / 2, to.y - (enter * boxHeight()) / 2];
  const head = 3.5 + 1.8 * weight;
  const y1 = tip - enter * head;
  const arch = Math.min(10 + Math.abs(x1 - x0) / 6, (laneHeight() - boxHeight()) / 2 + 4);
  const bend = down === 0 ? arch : Math.abs(y1 - y0) * 0.55;
  [pen.strokeStyle, pen.fillStyle, pen.lineWidth, pen.globalAlpha] = [colour, colour, weight, opacity];
  pen.setLineDash(isDashed ? [5, 4] : []);
  pen.beginPath();
  pen.moveTo(x0, y0);
  pen.bezierCurveTo(x0, y0 + leave * bend, x1, y1 - enter * bend, x1, y1);
  pen.stroke();
  pen.beginPath();
  pen.moveTo(x1, tip);
  pen.lineTo(x1 - head / 1.8, y1);
  pen.lineTo(x1 + head / 1.8, y1);
  pen.fill();
  pen.globalAlpha = 1;
  if (down === 0) return { x: (x0 + x1) / 2, y: y0 - 0.75 * bend };
  // Back along the curve to the edge of the reader's lane, where no box is.
  const along = (/** @type {number} */ t, /** @type {number[]} */ [a, b, c, d]) =>
    a * (1 - t) ** 3 + 3 * b * t * (1 - t) ** 2 + 3 * c * t ** 2 * (1 - t) + d * t ** 3;
  const ys = [y0, y0 + leave * bend, y1 - enter * bend, y1];
  let t = 1;
  while (t > 0.5 && Math.abs(along(t, ys) - to.y) < laneHeight() / 2) t -= 0.02;
  return { x: along(t, [x0, x0, x1, x1]), y: along(t, ys) };
}

/** @param {number} edge */
const colourOf = (edge) => (isUnordered(edge) && isCertain(edge) ? theme.alarm : theme.data);

/**
 * @param {number} edge
 * @param {number} reader
 * @param {number} weight
 * @param {number} opacity
 */
function drawData(edge, reader, weight, opacity) {
  const isDashed = !isCertain(edge);
  const [from, to] = [pointOf(writerOf(edge, reader), isDashed ? 0.5 : 0.65), pointOf(reader, isDashed ? 0.62 : 0.38)];
  return drawArrow(from, to, { colour: colourOf(edge), weight, opacity, isDashed });
}

/**
 * With a node selected, only the data edges inside its slice.
 * @param {boolean} certain
 * @returns {Layer}
 */
function dataLayer(certain) {
  const { slice, selected } = state;
  const isWanted = (/** @type {number} */ edge) =>
    !slice || (slice.levels[data.to[edge]] > 0 && data.to[edge] !== selected);
  const edges = where(data.to.length, (edge) => isCertain(edge) === certain && isWanted(edge) && isShown(edge));
  return {
    targets: edges.map((edge) => data.to[edge]),
    most: certain ? 80 : 30,
    draw(index, opacity) {
      const edge = edges[index];
      const isMarginal = !certain || slice?.levels[data.to[edge]] === POSSIBLE;
      drawData(edge, readerOf(edge, data.from[edge]), isMarginal ? 1 : 1.4, opacity * (isMarginal ? 0.45 : 0.85));
    },
  };
}

/** @returns {Layer} */
function syncLayer() {
  return {
    targets: state.shown.sync ? sync.to : new Int32Array(0),
    most: 80,
    draw(edge, opacity) {
      const look = { colour: theme.sync, weight: 1.4, opacity: opacity * (state.slice ? 0.6 : 0.9) };
      drawArrow(pointOf(sync.from[edge], 0.94), pointOf(sync.to[edge], 0.08), look);
    },
  };
}

/**
 * @param {number} edge
 * @param {Point} at
 */
function drawLabel(edge, at) {
  pen.font = `600 11px ${theme.mono}`;
  const names = cargoOf(edge).flatMap(({ name, isRead }) => (isRead ? [name] : []));
  const text = fitted(names.join(", "), 220);
  const width = pen.measureText(text).width + 16;
  const x = Math.min(at.x, view.width - width / 2 - 4);
  box({ fill: theme.surface, stroke: colourOf(edge) }, x - width / 2, Math.round(at.y) - 10, width, 21);
  [pen.fillStyle, pen.textAlign] = [colourOf(edge), "center"];
  pen.fillText(text, x, at.y + 1);
}

/**
 * @param {number[]} edges
 * @param {(Point | null)[]} points
 */
function drawLabels(edges, points) {
  /** @type {Point[]} */
  const taken = [];
  edges.forEach((edge, index) => {
    const at = points[index];
    if (!at || !isCertain(edge) || taken.length === MOST_LABELS || at.x < GUTTER || at.x > view.width) return;
    if (taken.some(({ x, y }) => Math.abs(x - at.x) < 200 && Math.abs(y - at.y) < 22)) return;
    drawLabel(edge, at);
    taken.push(at);
  });
}

/** Returns how many there are. */
function drawLayers() {
  layers ??= [dataLayer(false), syncLayer(), dataLayer(true)];
  const spans = visibleLanes().map((index) => visibleNodes(lanes[index]));
  let all = 0;
  for (const { targets, most, draw } of layers) {
    const ranges = spans.map(([first, last]) => [lowerBound(targets, first), lowerBound(targets, last + 1)]);
    const count = ranges.reduce((sum, [first, end]) => sum + end - first, 0);
    // A power of two keeps the sample the same while the view moves. Far out, arrows would only hide the lanes.
    const crowding = Math.max(0, Math.ceil(Math.log2(count / most)));
    const stride = 2 ** (crowding > 2 ? crowding + 1 : crowding);
    for (const [first, end] of ranges) {
      for (let index = Math.ceil(first / stride) * stride; index < end; index += stride)
        draw(index, crowding > 0 ? 0.5 : 1);
    }
    all += count;
  }
  return all;
}

/** Draws those that lead to the nodes in view. Their labels are left for later, to lie over the nodes. */
export function drawArrows() {
  drawn = 0;
  const incoming = state.incoming.filter(isShown);
  const all = drawLayers() + incoming.length;
  const edges = incoming
    .sort((left, right) => Number(isCertain(left)) - Number(isCertain(right)))
    .slice(-MOST_INCOMING);
  const points = edges.map((edge) =>
    drawData(edge, state.selected, isCertain(edge) ? 2.4 : 1.2, isCertain(edge) ? 1 : 0.6),
  );
  return { drawn, all, addLabels: () => drawLabels(edges, points) };
}
