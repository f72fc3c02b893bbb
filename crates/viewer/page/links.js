// Links to nodes.

import { having, make } from "#dom";
import { functionOf, nameOf, nodeNamed } from "#model";

/** @param {number} node */
export function nodeLink(node, name = nameOf(node), detail = functionOf(node)) {
  return having(make("a.link", make("b", name), detail && ` ${detail}`), { href: `#${nameOf(node)}` });
}

/**
 * Plain text if the node is not in the page.
 * @param {string} name
 */
export const namedLink = (name) => (nodeNamed(name) < 0 ? make("b", name) : nodeLink(nodeNamed(name), name, ""));
