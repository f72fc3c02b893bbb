// The Sharing tab.

import { having, make, some } from "#dom";
import { facts, threadTitle } from "#model";
import { counted, duration, grouped } from "#units";

/** @import { Child } from "#dom" */
/** @import { Sharing } from "./facts.d.ts" */

const MOST_THREADS = 16;
const MOST_NAMED_THREADS = 8;
/** As many as the analysis lists. */
const MOST_LISTED = 1000;

/** @param {number[]} numbers */
function threads(numbers) {
  const more = numbers.length - MOST_NAMED_THREADS;
  return (
    numbers
      .slice(0, MOST_NAMED_THREADS)
      .map((number) => `T${number}`)
      .join(", ") + (more > 0 ? ` and ${grouped(more)} more` : "")
  );
}

/** @param {Sharing["matrix"]} pairs The busiest first. */
function matrix(pairs) {
  const all = [...new Set(pairs.flatMap(({ from, to }) => [from, to]))];
  const shown = all.slice(0, MOST_THREADS).sort((left, right) => left - right);
  const cells = new Map(pairs.map((pair) => [`${pair.from} ${pair.to}`, pair]));
  const cell = (/** @type {number} */ from, /** @type {number} */ to) => {
    const { lines, possible_lines: possible } = cells.get(`${from} ${to}`) ?? { lines: 0, possible_lines: 0 };
    const element = make(
      possible && !lines ? "td.possible" : "td",
      lines > 0 && make("b", grouped(lines)),
      possible > 0 && make("small", `+${grouped(possible)}?`),
    );
    element.style.setProperty("--heat", String(Math.sqrt(lines / Math.max(1, pairs[0].lines))));
    return having(element, {
      title: `From T${from} to T${to}: ${grouped(lines)} known, ${grouped(possible)} more possible`,
    });
  };
  const top = make(
    "tr",
    make("th", "writer ↓  reader →"),
    shown.map((to) => having(make("th", `T${to}`), { scope: "col" })),
  );
  const row = (/** @type {number} */ from) =>
    make(
      "tr",
      having(make("th", threadTitle(from)), { scope: "row" }),
      shown.map((to) => cell(from, to)),
    );
  const cut =
    all.length > shown.length && make("p.muted", `The busiest ${shown.length} of ${counted(all.length, "thread")}.`);
  return make("div.card", make(shown.length > 8 ? "table.matrix.dense" : "table.matrix", top, shown.map(row)), cut);
}

/**
 * @template Item
 * @param {string[]} headings
 * @param {Item[]} items
 * @param {(item: Item) => (Child | Child[])[]} cells
 */
function table(headings, items, cells) {
  if (items.length === 0) return make("p.card.muted", "None found.");
  const element = make(
    "table.list",
    make(
      "tr",
      headings.map((heading) => make("th", heading)),
    ),
  );
  const cut = items.length === MOST_LISTED && make("p.muted", `Only the first ${grouped(MOST_LISTED)} are listed.`);
  return make(
    "div.card",
    some(element, items, 8, (item) =>
      make(
        "tr",
        cells(item).map((cell) => make("td", cell)),
      ),
    ),
    cut,
  );
}

export function sharingTab() {
  const { sharing } = facts;
  if (typeof sharing === "string") return [make("p.callout.caution", `Sharing was not analysed: ${sharing}.`)];
  const isUnjudged = sharing.loose_pages + sharing.unsettled_lines > 0;
  return [
    make("h2", "Who passes data to whom"),
    make(
      "p.muted",
      "Cache lines of 64 bytes that one thread wrote and another then used. Bold is known; ",
      make("i", "+n?"),
      " more are only possible.",
    ),
    sharing.matrix.length > 0 ? matrix(sharing.matrix) : make("p.card.muted", "No thread used another's data."),
    make("h2", "Most shared objects"),
    make("p.muted", "In cache lines."),
    table(["Object", "Known", "Possible", "Written by", "Used by"], sharing.objects, (object) => [
      make("code", object.symbol),
      make("b", grouped(object.lines)),
      object.possible_lines > 0 && make("i", `+${grouped(object.possible_lines)}?`),
      threads(object.writers),
      threads(object.readers),
    ]),
    make("h2", "Contended locks"),
    make("p.muted", "Locks that were busy when a thread asked for them."),
    table(["Lock", "Busy", "Waiting", "Threads", "Longest wait in"], sharing.locks, (lock) => [
      make("code", lock.symbol),
      `${grouped(lock.contended)} of ${counted(lock.attempts, "time")}`,
      lock.wait_nanoseconds !== null && duration(lock.wait_nanoseconds),
      threads(lock.threads),
      lock.place,
    ]),
    make("h2", "False sharing"),
    make(
      "p.muted",
      "Threads that use different bytes of one cache line at the same time.",
      isUnjudged && [
        " Some memory had no known writer and was not judged; record with ",
        make("code", "--accesses writes"),
        ".",
      ],
    ),
    table(["Line in", "Clashes", "Accesses"], sharing.false_sharing, (line) => [
      make("code", line.symbol),
      grouped(line.clashes),
      some(make("div"), line.accesses, 4, ({ thread, kind, symbol, place }) =>
        make("p", `T${thread} ${kind}s `, make("code", symbol), place && ` in ${place}`),
      ),
    ]),
  ];
}
