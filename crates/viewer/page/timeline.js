// Puts the lanes, arrows, ruler and scroll bars on the canvas, at most once a frame.

import { drawArrows } from "#arrows";
import { byId } from "#dom";
import { drawLane } from "#lanes";
import { hasFailed, lanes, roleOf, threadOf } from "#model";
import { bar, box, canvas, pen, theme, write } from "#paint";
import { onChange } from "#state";
import { counted, duration, grouped } from "#units";
import {
  GUTTER,
  RULER,
  SCROLLER,
  TIME,
  laneHeight,
  mostScrolled,
  pan,
  scale,
  view,
  visibleLanes,
  xOf,
  yOf,
} from "#viewport";

const TICK_PIXELS = 110;
let isDue = false;

function ticks() {
  if (view.axis !== TIME) return { step: 1, positions: [] };
  const least = Math.max(1, TICK_PIXELS / scale());
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const first = Math.ceil(view.from / step);
  return { step, positions: Array.from({ length: view.to / step - first + 1 }, (_, index) => (first + index) * step) };
}

/**
 * @param {number} index
 * @param {number} width
 */
function drawStripe(index, width) {
  bar(index % 2 ? theme.stripe : theme.surface, 0, yOf(index) - laneHeight() / 2, width, laneHeight());
}

/** @param {number} index */
function drawName(index) {
  const [lane, y, room] = [lanes[index], yOf(index), GUTTER - 22];
  const title = `T${threadOf(lane).thread} ${roleOf(lane)}`;
  const [isTall, colour] = [laneHeight() >= 44, hasFailed(lane) ? theme.alarm : theme.text];
  drawStripe(index, GUTTER);
  write(title, { colour, font: "600 13px", align: "left" }, 16, isTall ? y - 8 : y, room);
  if (isTall)
    write(counted(lane.count, "node"), { colour: theme.muted, font: "11px", align: "left" }, 16, y + 10, room);
}

function drawRuler() {
  const { step, positions } = ticks();
  const look = { colour: theme.muted, font: "11px" };
  bar(theme.surface, 0, 0, view.width, RULER);
  bar(theme.border, 0, RULER - 1, view.width, 1);
  for (const position of positions)
    write(duration(position, step), look, xOf(position), RULER / 2, 2 * (view.width - xOf(position)));
  if (view.axis !== TIME)
    write("In the order of events, not to scale  →", { ...look, align: "left" }, GUTTER + 18, RULER / 2);
}

function drawScrollers() {
  const { first, last } = view.axis;
  const [track, top, thumb] = [
    view.width - GUTTER,
    view.height - SCROLLER,
    { fill: theme.outline, stroke: theme.outline },
  ];
  bar(theme.surface, 0, top, view.width, SCROLLER);
  const share = (view.to - view.from) / (last - first);
  if (share < 1) {
    const width = Math.max(24, share * track);
    box(thumb, GUTTER + ((view.from - first) / (last - first) / (1 - share)) * (track - width), top + 4, width, 6);
  }
  if (mostScrolled() > 0) {
    const height = Math.max(24, (top - RULER) ** 2 / (top - RULER + mostScrolled()));
    box(thumb, 3, RULER + (view.scrolled / mostScrolled()) * (top - RULER - height), 6, height);
  }
}

export function draw() {
  isDue = false;
  const visible = visibleLanes();
  pen.setTransform(canvas.width / view.width, 0, 0, canvas.height / view.height, 0, 0);
  bar(theme.surface, 0, 0, view.width, view.height);
  for (const index of visible) drawStripe(index, view.width);
  for (const position of ticks().positions) bar(theme.border, Math.round(xOf(position)), 0, 1, view.height);
  const { drawn, all, addLabels } = drawArrows();
  const isFolded = visible.map(drawLane).includes(true);
  addLabels();
  bar(theme.surface, 0, 0, GUTTER, view.height);
  visible.forEach(drawName);
  bar(theme.border, GUTTER, 0, 1, view.height);
  drawRuler();
  drawScrollers();

  const cuts = [isFolded && "nodes folded", drawn < all && `${grouped(drawn)} of ${grouped(all)} arrows`].filter(
    Boolean,
  );
  const status =
    cuts.length > 0 ? `Zoom in for more: ${cuts.join(", ")}` : "Scroll to zoom, drag to move, click a node";
  if (byId("status").textContent !== status) byId("status").textContent = status;
}

export function redraw() {
  if (!isDue) requestAnimationFrame(draw);
  isDue = true;
}

function measure() {
  if (canvas.clientWidth === 0 || canvas.clientHeight === 0) return;
  [view.width, view.height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [view.width, view.height].map((size) => Math.round(size * devicePixelRatio));
  pan(0, 0);
}

export function startTimeline() {
  measure();
  onChange(["selection", "edges", "found", "view"], redraw);
  new ResizeObserver(() => {
    measure();
    draw();
  }).observe(canvas);
}
