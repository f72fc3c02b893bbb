// Numbers and names as people read them.

const GROUPING = new Intl.NumberFormat("en");

/** @param {number} number */
export const grouped = (number) => GROUPING.format(number);

/**
 * @param {number} count
 * @param {string} noun
 */
export const counted = (count, noun, plural = `${noun}s`) => `${grouped(count)} ${count === 1 ? noun : plural}`;

/** @param {string} path */
export const baseName = (path) => path.slice(path.lastIndexOf("/") + 1);

/**
 * @param {number} value
 * @param {string[]} units Each a thousand times the one before.
 * @param {number} [resolution] The least difference that must show. By default, three digits do.
 */
function scaled(value, units, resolution) {
  const power = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(value, 1)) / 3));
  const number = value / 1000 ** power;
  if (resolution === undefined) return `${Number(number.toPrecision(3))} ${units[power]}`;
  return `${number.toFixed(Math.max(0, 3 * power - Math.floor(Math.log10(resolution))))} ${units[power]}`;
}

/**
 * @param {number} nanoseconds
 * @param {number} [resolution]
 */
export const duration = (nanoseconds, resolution) => scaled(nanoseconds, ["ns", "µs", "ms", "s"], resolution);

/** @param {number} count */
export const bytes = (count) => (count === 1 ? "1 byte" : scaled(count, ["bytes", "kB", "MB", "GB", "TB"]));
