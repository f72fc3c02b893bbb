// What a user does with the viewer. The suite makes the files, and runs: node scenarios.js NAME PAGE [ARGUMENT]

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { clickNode, expectText, picture, search, withPage } from "./browser.js";
import { checkSlice } from "./slices.js";

/** @import { Page } from "playwright-core" */

const part = (/** @type {string} */ title) => `#panel [aria-label="${title}"]`;

/**
 * @param {Page} page
 * @param {string} what
 * @param {() => Promise<unknown>} action
 */
async function expectRedrawn(page, what, action) {
  const before = await picture(page);
  await action();
  assert.ok((await picture(page)) !== before, `${what} changes nothing on the canvas`);
}

/** @type {Record<string, (page: Page, argument: string) => Promise<void>>} */
const SCENARIOS = {
  /** From the crash to the write that caused it. */
  async example(page, graph) {
    await expectText(page, "#headline", /stale_length was killed by SIGABRT .*copy_out \(stale_length\.c:\d+\)/);
    await expectText(page, "#panel h2", "T1.3 copy_out");
    await expectText(page, `${part("Source")} .marked.bad`, "assert(length <= buffer->length)");
    await expectText(page, `${part("Reads")} li:not(.possible)`, /message\.length\s*written by\s*T2\.1 erase/);
    await checkSlice(page, graph);

    await page.click(`${part("Reads")} a`);
    await expectText(page, "#panel h2", "T2.1 erase");
    await expectText(page, part("Writes"), "message");
    await expectText(page, part("Locks held"), "message.lock");
    await expectText(page, part("Path"), "buffer->length -= count");
    await checkSlice(page, graph);
    for (const [key, node] of [
      ["w", "T0.0"],
      ["b", "T2.1"],
      ["ArrowRight", "T2.2"],
      ["Home", "T2.0"],
      ["ArrowUp", "T1."],
    ]) {
      await page.keyboard.press(key);
      await expectText(page, "#panel h2", node);
    }
    await clickNode(page, "T1.1");

    await search(page, "message.len");
    await expectText(page, `${part("Written by")} .card:not(.possible)`, /T2\.1 erase\s*T0\.0 main/);
    await page.keyboard.press("n");
    await expectText(page, "#panel h2", "T0.0");
    await search(page, "erase");
    await expectText(page, part("Known to run in"), "T2.1");
    await search(page, "stale_length.c");
    await expectText(page, "#panel .found", "stale_length.c");
    await page.keyboard.press("Escape");
    await expectText(page, part("How each thread ended"), "took SIGABRT");

    for (const kind of ["control", "sync", "data", "possible", "plumbing"]) {
      await expectRedrawn(page, kind, () => page.click(`input[name=${kind}]`));
      await page.click(`input[name=${kind}]`);
    }
    for (const key of ["+", "d", "0", "x", "t"]) await expectRedrawn(page, key, () => page.keyboard.press(key));
    await page.keyboard.press("2");
    await expectText(page, "#races", "No data race was found");
    await page.click("#sharing-tab");
    await expectText(page, "#sharing .matrix", "T2 editor");
    await page.keyboard.press("?");
    await expectText(page, "#help[open]", "Zoom to the node");
  },

  /** From the compressed output back to the input. */
  async pigz(page, graph) {
    await expectText(page, "#headline", "pigz exited with status 0");
    await expectText(page, "#status", "nodes folded");
    await page.mouse.move(500, 400);
    await expectRedrawn(page, "the wheel", async () => {
      await page.mouse.wheel(0, -300);
      await page.waitForFunction(
        ({ view }) => view.to < view.axis.last,
        await page.evaluateHandle(() => import("#viewport")),
      );
    });
    await expectRedrawn(page, "dragging", async () => {
      await page.mouse.down();
      await page.mouse.move(400, 400);
      await page.mouse.up();
    });

    await search(page, "input.gz");
    await page.click(`${part("Written by")} a >> nth=1`);
    await expectText(page, part("Writes"), "input.gz");
    const writer = new URL(page.url()).hash.slice(1);
    await page.keyboard.press("Escape");
    await clickNode(page, writer);
    assert.ok((await checkSlice(page, graph)) > 20, "the slice of an output is small");
    await page.click("input[name=plumbing]");
    await checkSlice(page, graph);
    await page.click("input[name=possible]");
    await checkSlice(page, graph);
    await page.keyboard.press("w");
    assert.notEqual(new URL(page.url()).hash.slice(1), writer);
    await checkSlice(page, graph);
  },

  /** Every slice and the planted sharing, of a program whose late thread takes the place of an early one. */
  async neighbours(page, graph) {
    for (const { id } of JSON.parse(readFileSync(graph, "utf8")).nodes) {
      await page.evaluate(async (id) => (await import("#state")).select((await import("#model")).nodeNamed(id)), id);
      await checkSlice(page, graph);
    }
    await search(page, "busy");
    await page.click(`${part("Synchronised on by")} a:has-text("T5.") >> nth=0`);
    await expectText(page, part("Synchronisation"), /pthread_mutex_lock\(busy\)\s*waited .*after\s*T0\./);
    await page.keyboard.press("3");
    for (const text of [/tables.*T1, T2\s*T3, T4/, /busy\s*2 of 3 times/, /T2 writes packed\+8/])
      await expectText(page, "#sharing", text);
  },

  /** A program that races, and in which every name is `spelt`. */
  async names(page, spelt) {
    const last = spelt.slice(spelt.lastIndexOf("/") + 1);
    // DWARF's reader puts a replacement character for a byte that is not UTF-8.
    const inFunction = `f${spelt}`.replace("\\xff", "\ufffd");
    await expectText(page, "#headline", last);
    await expectText(page, part("Inputs"), spelt);
    await search(page, `v${spelt}`);
    await page.click(`${part("Written by")} a`);
    await expectText(page, "#panel h2", inFunction);
    await expectText(page, part("Source"), "</script><img src=x>");
    await expectText(page, part("Path"), inFunction);
    for (const tab of ["races", "sharing", "report"]) {
      await page.click(`#${tab}-tab`);
      await expectText(page, `#${tab}`, spelt);
    }
    assert.equal(await page.locator("img").count(), 0);
    assert.doesNotMatch(await page.innerText("#report"), /[^\P{Cc}\n]|\u202e/u);
    await page.click("#races-tab");
    await page.click("#races a");
    await expectText(page, "#panel h2", inFunction);
  },

  /** A page with only a part of the graph, and no source. */
  async filtered(page) {
    await expectText(page, "#omissions", /Of \d+ nodes, 5 are here.*Sync edges were filtered out/);
    await expectText(page, part("Source"), "copy_out (stale_length.c:");
    assert.doesNotMatch(await page.innerText("#panel"), /assert\(length/);
    await page.keyboard.press("w");
    await expectText(page, "#panel h2", "T2.1 erase");
  },
};

const [name, file, argument] = process.argv.slice(2);
await withPage(file, (page) => SCENARIOS[name](page, argument));
