// Opens a local page in headless Chromium, and fails if the page logs a problem or asks for anything.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

/** @import { Page } from "playwright-core" */

/** Without these, Chromium calls its maker on its own. */
const FLAGS =
  "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync";
const PATIENCE_MILLISECONDS = 60_000;

/**
 * @param {string} file
 * @param {(page: Page, seconds: number) => Promise<void>} use Is told how long the page took to open.
 */
export async function withPage(file, use) {
  const executablePath = (process.env.PATH ?? "")
    .split(delimiter)
    .map((folder) => join(folder, "chromium"))
    .find(existsSync);
  assert.ok(executablePath, "chromium is not in PATH");
  const args = FLAGS.split(" ").map((flag) => `--${flag}`);
  const browser = await chromium.launch({ executablePath, args });
  try {
    const page = await browser.newPage({ viewport: { width: 1360, height: 760 }, colorScheme: "light" });
    const address = pathToFileURL(file).href;
    /** @type {string[]} */
    const problems = [];
    page.setDefaultTimeout(PATIENCE_MILLISECONDS);
    page.on("console", (message) => message.type() === "error" && problems.push(message.text()));
    page.on("pageerror", (error) => problems.push(error.stack ?? error.message));
    page.on("request", (request) => {
      const url = request.url();
      if (url !== address && !url.startsWith("data:")) problems.push(`a request for ${url}`);
    });
    const start = performance.now();
    try {
      await page.goto(address);
      await page.waitForSelector("body[data-state=ready]");
      await use(page, (performance.now() - start) / 1000);
    } finally {
      assert.deepEqual(problems, []);
    }
  } finally {
    await browser.close();
  }
}

/**
 * @param {Page} page
 * @param {string} selector
 * @param {string | RegExp} expected
 */
export async function expectText(page, selector, expected) {
  const element = page.locator(selector).first();
  await element
    .filter({ hasText: expected })
    .waitFor({ timeout: PATIENCE_MILLISECONDS / 4 })
    .catch(async () => {
      assert.fail(`${selector} lacks ${expected}: ${await page.locator(selector).allInnerTexts()}`);
    });
}

/**
 * The picture on the canvas, after the next frame.
 * @param {Page} page
 */
export function picture(page) {
  return page.evaluate(async () => {
    await new Promise(requestAnimationFrame);
    return (await import("#paint")).canvas.toDataURL();
  });
}

/**
 * Clicks a node where it is drawn.
 * @param {Page} page
 * @param {string} name
 */
export async function clickNode(page, name) {
  const position = await page.evaluate(
    async (name) => (await import("#viewport")).pointOf((await import("#model")).nodeNamed(name)),
    name,
  );
  await page.click("#canvas", { position });
  await expectText(page, "#panel h2", `${name} `);
}

/**
 * Types a query and takes the first suggestion.
 * @param {Page} page
 * @param {string} query
 */
export async function search(page, query) {
  await page.keyboard.press("/");
  await page.keyboard.insertText(query);
  await page.keyboard.press("Enter");
}
