// The tabs. Each is filled when it is first shown.

import { byId, fill, make } from "#dom";
import { facts } from "#model";
import { raceCount, racesTab } from "#races";
import { sharingTab } from "#sharing";

/** @type {Record<string, () => import("#dom").Child[]>} */
const CONTENTS = {
  races: racesTab,
  sharing: sharingTab,
  report: () => [make("pre.card", facts.report.join("\n"))],
};
export const TABS = ["timeline", ...Object.keys(CONTENTS)];

/** @param {string} chosen */
export function showTab(chosen) {
  for (const name of TABS) {
    byId(name).hidden = name !== chosen;
    byId(`${name}-tab`).setAttribute("aria-selected", String(name === chosen));
  }
  if (byId(chosen).childElementCount === 0) fill(byId(chosen), CONTENTS[chosen]());
}

export function startTabs() {
  for (const name of TABS) byId(`${name}-tab`).addEventListener("click", () => showTab(name));
  if (raceCount > 0) byId("races-tab").append(make("span.count", String(raceCount)));
  showTab("timeline");
}
