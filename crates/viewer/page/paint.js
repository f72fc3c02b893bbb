// The canvas, the theme's colours, and the shapes that lanes and arrows share.

import { byId } from "#dom";

export const canvas = /** @type {HTMLCanvasElement} */ (byId("canvas"));
export const pen = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d", { alpha: false }));

/** @type {Record<string, string>} The style sheet's variables, by name. */
export const theme = {};
/** @type {Record<string, CanvasPattern | string>} For what is only possible, by the name of its colour. */
export const hatches = {};

const VARIABLES = `surface stripe border text muted node outline folded data data-soft on-data sync lock waiting alarm
  found sans mono`.split(/\s+/);

export function readTheme() {
  const style = getComputedStyle(document.documentElement);
  for (const name of VARIABLES) theme[name] = style.getPropertyValue(`--${name}`);
  for (const name of ["data", "found"]) {
    const tile = new OffscreenCanvas(5, 5);
    const tilePen = /** @type {OffscreenCanvasRenderingContext2D} */ (tile.getContext("2d"));
    tilePen.fillStyle = theme[name];
    for (let step = 0; step < 5; step++) tilePen.fillRect(step, 4 - step, 1.4, 1);
    hatches[name] = pen.createPattern(tile, "repeat") ?? theme[name];
  }
}

/**
 * @param {string | CanvasPattern} colour
 * @param {number} x
 * @param {number} y
 * @param {number} width
 * @param {number} height
 */
export function bar(colour, x, y, width, height) {
  pen.fillStyle = colour;
  pen.fillRect(x, y, width, height);
}

/**
 * @param {{fill: string, stroke: string, isDashed?: boolean, weight?: number}} look
 * @param {number} x
 * @param {number} y
 * @param {number} width
 * @param {number} height
 */
export function box({ fill, stroke, isDashed = false, weight = 1 }, x, y, width, height) {
  pen.beginPath();
  pen.roundRect(Math.round(x) + 0.5, y + 0.5, Math.max(1, Math.round(width) - 1), height - 1, Math.min(6, width / 4));
  pen.setLineDash(isDashed ? [4, 3] : []);
  [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [fill, stroke, weight];
  pen.fill();
  pen.stroke();
}

/**
 * As much of `text` as fits in `room` pixels in the current font, or nothing if that is too little to read.
 * @param {string} text
 * @param {number} room
 */
export function fitted(text, room) {
  const width = pen.measureText(text).width;
  const kept = Math.floor((text.length * room) / width) - 2;
  return width <= room ? text : kept < 4 ? "" : `${text.slice(0, kept)}…`;
}

/**
 * @param {string} text
 * @param {{colour: string, font: string, align?: CanvasTextAlign}} look
 * @param {number} x
 * @param {number} y The middle of the line.
 */
export function write(text, { colour, font, align = "center" }, x, y, room = Infinity) {
  [pen.fillStyle, pen.font, pen.textAlign, pen.textBaseline] = [colour, `${font} ${theme.sans}`, align, "middle"];
  pen.fillText(fitted(text, room), x, y);
}
