// Builds elements. Strings only ever become text nodes, so a name from the recording cannot become markup.

/** @typedef {Node | string | false | null | undefined} Child */

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {(Child | Child[])[]} children */
const present = (children) => children.flat().flatMap((child) => (child ? [child] : []));

/**
 * @param {Element} parent
 * @param {...(Child | Child[])} children
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...present(children));
}

/**
 * @param {string} selector A tag and any classes, as in `p.muted`.
 * @param {...(Child | Child[])} children
 */
export function make(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  fill(element, ...children);
  return element;
}

/**
 * @param {HTMLElement} element
 * @param {Record<string, string>} attributes
 */
export function having(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/**
 * @param {string} selector
 * @param {string} text
 * @param {() => void} action
 */
export function button(selector, text, action) {
  const element = make(selector, text);
  element.addEventListener("click", action);
  return element;
}

/**
 * Fills `parent` with the first few items, and gives a button for more.
 * @template Item
 * @param {HTMLElement} parent
 * @param {Item[]} items
 * @param {number} few
 * @param {(item: Item) => HTMLElement} render
 * @param {HTMLElement} outer What holds `parent` in the page.
 */
export function some(parent, items, few, render, outer = parent) {
  let shown = 0;
  const more = button("button.more", "", () => show(100));
  const show = (/** @type {number} */ count) => {
    parent.append(...items.slice(shown, (shown += count)).map(render));
    more.textContent = `Show more (${(items.length - shown).toLocaleString("en")})`;
    more.hidden = shown >= items.length;
  };
  show(items.length === few + 1 ? few + 1 : few);
  return make("div", outer, more);
}

/**
 * A heading and its contents, or nothing if there are none.
 * @param {string} title
 * @param {...(Child | Child[])} children
 */
export function section(title, ...children) {
  return (
    present(children).length > 0 && having(make("section", make("h3", title), ...children), { "aria-label": title })
  );
}

/**
 * @template Item
 * @param {Item[]} items
 * @param {(item: Item) => HTMLElement} render
 */
export function rows(items, render, few = 5) {
  return items.length > 0 && some(make("ul.rows"), items, few, render);
}
