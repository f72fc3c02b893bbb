// A set of nodes, each of which belongs to it certainly or only possibly.

import { runningSums } from "#columns";
import { extents, lanes, lastOf, nodeCount } from "#model";

export const POSSIBLE = 1;
export const CERTAIN = 2;

export class Highlight {
  /** By node: 0, `POSSIBLE` or `CERTAIN`. */
  levels = new Uint8Array(nodeCount);
  /** Leads past the nodes that have each level already, so long ranges that overlap cost no more than short ones. */
  #skips = [new Int32Array(0), new Int32Array(nodeCount + 1), new Int32Array(nodeCount + 1)];
  /** @type {Float64Array[]} */
  #sums = [];

  /**
   * Raises `first` and so many `more` nodes to `level`, and calls `raised` for each that was below it.
   * @param {number} first
   * @param {number} more
   * @param {number} level
   * @param {(node: number) => void} [raised]
   */
  add(first, more, level, raised) {
    const skips = this.#skips[level];
    const end = first + more + 1;
    for (let node = first; node < end;) {
      const next = skips[node] || node + 1;
      skips[node] = Math.max(next, end);
      if (this.levels[node] < level) {
        this.levels[node] = level;
        raised?.(node);
      }
      node = next;
    }
  }

  /**
   * How many nodes from `first` up to `end` have at least `level`. Nothing may be added afterwards.
   * @param {number} level
   */
  count(level, first = 0, end = nodeCount) {
    const sums = (this.#sums[level] ??= runningSums(nodeCount, (node) => (this.levels[node] >= level ? 1 : 0)));
    return sums[end] - sums[first];
  }

  /**
   * The highest level from `first` up to `end`.
   * @param {number} first
   * @param {number} end
   */
  best(first, end) {
    if (this.count(POSSIBLE, first, end) === 0) return 0;
    return this.count(CERTAIN, first, end) > 0 ? CERTAIN : POSSIBLE;
  }

  /**
   * The last nodes that have exactly `level`, newest first.
   * @param {number} level
   * @param {number} most
   */
  latest(level, most) {
    const found = [];
    for (const lane of lanes) {
      for (let node = lastOf(lane), left = most; node >= lane.first && left > 0; node--) {
        if (this.levels[node] === level && left--) found.push(node);
      }
    }
    return found.sort((left, right) => extents.step[right] - extents.step[left]).slice(0, most);
  }

  /**
   * The next node in time after `from`, or before it, going round at the end. Certain nodes hide possible ones.
   * @param {number} from A node, or -1.
   * @param {1 | -1} direction
   */
  next(from, direction) {
    const level = this.best(0, nodeCount) || CERTAIN;
    const now = from < 0 ? -Infinity : direction * extents.step[from];
    let [nearest, soonest] = [-1, Infinity];
    for (let node = 0; node < nodeCount; node++) {
      if (this.levels[node] !== level) continue;
      const step = direction * extents.step[node];
      const turn = step > now ? step : step + 2 ** 40;
      if (turn < soonest) [nearest, soonest] = [node, turn];
    }
    return nearest;
  }
}
