// The mouse and the touch screen, on the canvas.

import { byId, fill, make } from "#dom";
import { callOf, extents, functionOf, nameOf } from "#model";
import { canvas } from "#paint";
import { onChange, select } from "#state";
import { duration } from "#units";
import { GUTTER, SCROLLER, nodeAt, pan, reveal, show, view, zoom } from "#viewport";

/** A press that moves less than this is a click. */
const SLOP_PIXELS = 4;
const LINE_PIXELS = 30;
const tooltip = byId("tooltip");

/** @type {{x: number, y: number, hasMoved: boolean, isOnScroller: boolean} | null} */
let press = null;

/** @param {MouseEvent} event */
function hover({ offsetX: x, offsetY: y }) {
  const node = nodeAt(x, y);
  canvas.style.cursor = node < 0 ? "grab" : "pointer";
  tooltip.hidden = node < 0;
  if (node < 0) return;
  const title = make("p", make("b", nameOf(node)), ` ${functionOf(node)} · ${duration(extents.length[node])}`);
  fill(tooltip, title, callOf(node) && make("p", `until ${callOf(node)}`));
  tooltip.style.left = "0";
  tooltip.style.left = `${Math.min(x + 12, view.width - tooltip.offsetWidth - 4)}px`;
  tooltip.style.top = `${y + 18 + tooltip.offsetHeight < view.height ? y + 18 : y - 10 - tooltip.offsetHeight}px`;
}

/** @param {number} x */
function scrollTo(x) {
  const [{ first, last }, length] = [view.axis, view.to - view.from];
  show(first + ((x - GUTTER) / (view.width - GUTTER)) * (last - first) - length / 2, length);
}

/** @param {PointerEvent} event */
function move(event) {
  if (!press) return hover(event);
  const [right, down] = [press.x - event.offsetX, press.y - event.offsetY];
  if (!press.hasMoved && Math.hypot(right, down) < SLOP_PIXELS) return;
  press = { ...press, x: event.offsetX, y: event.offsetY, hasMoved: true };
  if (press.isOnScroller) scrollTo(event.offsetX);
  else pan(right, down);
}

/** @param {WheelEvent} event */
function wheel(event) {
  event.preventDefault();
  const unit = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : LINE_PIXELS;
  const [right, down] = [event.deltaX * unit, event.deltaY * unit];
  if (event.shiftKey || Math.abs(right) > Math.abs(down)) pan(right || down, 0);
  else if (event.offsetX < GUTTER) pan(0, down);
  // A pinch comes as small steps with the control key.
  else zoom(Math.exp(-Math.max(-1, Math.min(1, down / (event.ctrlKey ? 80 : 250)))), event.offsetX);
}

export function startPointer() {
  canvas.addEventListener("pointerdown", ({ offsetX: x, offsetY: y, pointerId, button }) => {
    if (button !== 0) return;
    press = { x, y, hasMoved: false, isOnScroller: y > view.height - SCROLLER };
    canvas.setPointerCapture(pointerId);
  });
  canvas.addEventListener("pointerup", () => {
    if (press?.isOnScroller) scrollTo(press.x);
    else if (press && !press.hasMoved) select(nodeAt(press.x, press.y));
    press = null;
  });
  canvas.addEventListener("dblclick", ({ offsetX: x, offsetY: y }) => {
    if (nodeAt(x, y) < 0) zoom(4, x);
    else reveal(nodeAt(x, y), true);
  });
  canvas.addEventListener("pointercancel", () => (press = null));
  canvas.addEventListener("pointermove", move);
  canvas.addEventListener("pointerleave", () => (tooltip.hidden = true));
  canvas.addEventListener("wheel", wheel, { passive: false });
  onChange(["view", "selection"], () => (tooltip.hidden = true));
}
