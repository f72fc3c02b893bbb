// Finds the data edges into a node, and follows them back.

import { lowerBound, where } from "#columns";
import { CERTAIN, Highlight, POSSIBLE } from "#highlight";
import { data, isCertain, nodeCount } from "#model";

/** The edges that lead to a range of nodes. None of them is certain. */
const ranged = where(data.to.length, (edge) => data.toMore[edge] > 0);
const rangedStarts = ranged.map((edge) => data.to[edge]);

/** By node, its first edge. The edges are sorted by their first reader. */
const firstEdges = new Int32Array(nodeCount + 1);
for (const node of data.to) firstEdges[node + 1]++;
for (let node = 0; node < nodeCount; node++) firstEdges[node + 1] += firstEdges[node];

/** The edges into ranges that are not yet followed. A tree holds how far those under each branch reach. */
class Unfollowed {
  #leaves = 2 ** Math.ceil(Math.log2(ranged.length + 1));
  /** One more than a node, or 0. */
  #reach = new Int32Array(2 * this.#leaves);

  /** The nodes into which none is left, and the stretch of such nodes around the one that was last looked at. */
  #cleared = new Highlight();
  #first = 0;
  #end = 0;

  constructor() {
    const reach = this.#reach;
    ranged.forEach((edge, leaf) => (reach[this.#leaves + leaf] = data.to[edge] + data.toMore[edge] + 1));
    for (let branch = this.#leaves - 1; branch > 0; branch--) {
      reach[branch] = Math.max(reach[2 * branch], reach[2 * branch + 1]);
    }
  }

  /**
   * Hands over those that lead into `node`.
   * @param {number} node
   * @param {(edge: number) => void} follow
   */
  take(node, follow) {
    if (this.#cleared.levels[node]) return;
    [this.#first, this.#end] = [0, nodeCount];
    this.#visit(node, follow, 1, 0, this.#leaves);
    this.#cleared.add(this.#first, this.#end - this.#first - 1, CERTAIN);
  }

  /**
   * @param {number} node
   * @param {(edge: number) => void} follow
   * @param {number} branch
   * @param {number} leaf The first under it.
   * @param {number} width
   */
  #visit(node, follow, branch, leaf, width) {
    const reach = this.#reach;
    if (reach[branch] <= node) {
      this.#first = Math.max(this.#first, reach[branch]);
    } else if (rangedStarts[leaf] > node) {
      this.#end = Math.min(this.#end, rangedStarts[leaf]);
    } else if (width === 1) {
      reach[branch] = 0;
      follow(ranged[leaf]);
    } else {
      this.#visit(node, follow, 2 * branch, leaf, width >> 1);
      this.#visit(node, follow, 2 * branch + 1, leaf + (width >> 1), width >> 1);
      reach[branch] = Math.max(reach[2 * branch], reach[2 * branch + 1]);
    }
  }
}

/** @param {number} node */
export function edgesInto(node) {
  const earlier = ranged.subarray(0, lowerBound(rangedStarts, node));
  const edges = [...earlier.filter((edge) => data.to[edge] + data.toMore[edge] >= node)];
  for (let edge = firstEdges[node]; edge < firstEdges[node + 1]; edge++) edges.push(edge);
  return edges;
}

/**
 * The nodes whose data may have reached `start`. Those that certain edges alone lead from are certain.
 * @param {number} start
 * @param {(edge: number) => boolean} isFollowed
 */
export function backwardSlice(start, isFollowed) {
  const [slice, unfollowed] = [new Highlight(), new Unfollowed()];
  const queue = new Int32Array(nodeCount);
  let queued = 0;
  const enqueue = (/** @type {number} */ node) => void (queue[queued++] = node);
  slice.add(start, 0, CERTAIN, enqueue);
  for (const level of [CERTAIN, POSSIBLE]) {
    const follow = (/** @type {number} */ edge) => {
      if (isFollowed(edge) && (level === POSSIBLE || isCertain(edge))) {
        slice.add(data.from[edge], data.fromMore[edge], level, enqueue);
      }
    };
    for (let next = 0; next < queued; next++) {
      const node = queue[next];
      for (let edge = firstEdges[node]; edge < firstEdges[node + 1]; edge++) follow(edge);
      if (level === POSSIBLE) unfollowed.take(node, follow);
    }
  }
  return slice;
}
