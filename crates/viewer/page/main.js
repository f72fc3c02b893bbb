// Joins the parts of the page.

import { detailsOf } from "#details";
import { byId, fill } from "#dom";
import { startKeys, zoomBy } from "#keys";
import { nodeNamed } from "#model";
import { firstSuspect, overview, showHeadline } from "#overview";
import { readTheme } from "#paint";
import { startPointer } from "#pointer";
import { foundBar, foundPanel, goTo, startSearch } from "#search";
import { onChange, select, showEdges, state } from "#state";
import { showTab, startTabs } from "#tabs";
import { draw, redraw, startTimeline } from "#timeline";
import { ORDER, TIME, fit, reveal, setAxis, view } from "#viewport";

/** @param {boolean} isDark */
function setTheme(isDark) {
  document.documentElement.dataset.theme = isDark ? "dark" : "light";
  readTheme();
  redraw();
}

function showPanel() {
  const [{ selected, found }, panel] = [state, byId("panel")];
  const hadFocus = panel.contains(document.activeElement);
  fill(panel, found && foundBar(found), selected >= 0 ? detailsOf(selected) : found ? foundPanel(found) : overview());
  panel.scrollTop = 0;
  if (hadFocus) byId("canvas").focus();
}

function startControls() {
  const actions = {
    theme: () => setTheme(document.documentElement.dataset.theme !== "dark"),
    "open-help": () => /** @type {HTMLDialogElement} */ (byId("help")).showModal(),
    "axis-order": () => setAxis(ORDER),
    "axis-time": () => setAxis(TIME),
    "zoom-in": () => zoomBy(2),
    "zoom-out": () => zoomBy(0.5),
    "zoom-fit": fit,
  };
  for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
  for (const box of byId("timeline").querySelectorAll("input")) {
    box.checked = state.shown[box.name];
    box.addEventListener("change", () => showEdges(box.name, box.checked));
  }
  onChange(["view"], () => {
    byId("axis-order").setAttribute("aria-pressed", String(view.axis === ORDER));
    byId("axis-time").setAttribute("aria-pressed", String(view.axis === TIME));
  });
}

function startLinks() {
  document.addEventListener("click", (event) => {
    const link = event.target instanceof Element && event.target.closest("a");
    if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    goTo(nodeNamed(link.hash.slice(1)));
  });
  addEventListener("hashchange", () => {
    const node = nodeNamed(location.hash.slice(1));
    if (node === state.selected) return;
    select(node);
    if (node >= 0) reveal(node);
  });
}

const dark = matchMedia("(prefers-color-scheme: dark)");
dark.addEventListener("change", () => setTheme(dark.matches));
setTheme(dark.matches);
showHeadline();
for (const start of [startTabs, startControls, startLinks, startSearch, startKeys, startPointer]) start();
fit();
startTimeline();
onChange(["selection", "edges", "found"], showPanel);
onChange(["selection", "found"], () => showTab("timeline"));

const asked = nodeNamed(location.hash.slice(1));
select(asked < 0 ? firstSuspect() : asked, false);
if (state.selected >= 0) reveal(state.selected, asked >= 0);
draw();
document.body.dataset.state = "ready";
