// Unpacks the data that `src/document.rs` puts in the page.

import { byId } from "#dom";

/** @param {string} base64 */
function decode(base64) {
  if ("fromBase64" in Uint8Array)
    return /** @type {(text: string) => Uint8Array<ArrayBuffer>} */ (Uint8Array.fromBase64)(base64);
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return bytes;
}

/** @param {HTMLElement} element */
function inflate(element) {
  const packed = new Blob([decode(element.textContent)]);
  element.remove();
  return new Response(packed.stream().pipeThrough(new DecompressionStream("deflate")));
}

/**
 * @param {string} id
 * @returns {Promise<unknown>}
 */
export function json(id) {
  return inflate(byId(id)).json();
}

/**
 * Sums the differences, each a zigzag LEB128 number. Some need more than the 32 bits that shifts keep.
 * @param {Uint8Array} bytes
 * @param {Int32Array | Float64Array} values
 */
function accumulate(bytes, values) {
  for (let row = 0, at = 0, value = 0; row < values.length; row++) {
    const first = bytes[at++];
    let size = (first & 127) >> 1;
    for (let byte = first, scale = 64; byte > 127; scale *= 128) {
      byte = bytes[at++];
      size += (byte & 127) * scale;
    }
    value += first & 1 ? -size - 1 : size;
    values[row] = value;
  }
}

/**
 * @template {string} Name
 * @template {Int32Array | Float64Array} Values
 * @param {string} table
 * @param {new (rows: number) => Values} Type
 * @param {Name[]} names
 * @returns {Promise<Record<Name, Values>>}
 */
export async function columns(table, Type, names) {
  const read = async (/** @type {Name} */ name) => {
    const element = byId(`${table}.${name}`);
    const values = new Type(Number(element.dataset.rows));
    accumulate(new Uint8Array(await inflate(element).arrayBuffer()), values);
    return [name, values];
  };
  return Object.fromEntries(await Promise.all(names.map(read)));
}

/**
 * The first index from `low` up to `high` whose value is at least `wanted`, or else `high`.
 * @param {Int32Array | Float64Array} sorted
 * @param {number} wanted
 */
export function lowerBound(sorted, wanted, low = 0, high = sorted.length) {
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (sorted[middle] < wanted) low = middle + 1;
    else high = middle;
  }
  return low;
}

/**
 * The rows that pass a test.
 * @param {number} rows
 * @param {(row: number) => boolean} passes
 */
export function where(rows, passes) {
  const found = new Int32Array(rows);
  let count = 0;
  for (let row = 0; row < rows; row++) if (passes(row)) found[count++] = row;
  return found.slice(0, count);
}

/**
 * The rows whose nodes, `first` and so many `more`, include `node`.
 * @param {{first: Int32Array, more: Int32Array}} table
 * @param {number} node
 */
export function covering({ first, more }, node) {
  const rows = [];
  for (let row = 0; row < first.length; row++) if (first[row] <= node && node <= first[row] + more[row]) rows.push(row);
  return rows;
}

/**
 * Entry `n` is the sum of the first `n` values, so any stretch is summed in one step.
 * @param {number} count
 * @param {(index: number) => number} value
 */
export function runningSums(count, value) {
  const sums = new Float64Array(count + 1);
  for (let index = 0; index < count; index++) sums[index + 1] = sums[index] + value(index);
  return sums;
}
