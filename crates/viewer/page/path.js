// The calls and lines that a node ran.

import { make, some } from "#dom";
import { facts, nameOf } from "#model";
import { textAt } from "#source";
import { baseName, counted, grouped } from "#units";

/** @import { Step } from "./facts.d.ts" */

const DEEPEST_CALLS = 40;
const OPEN_LEVELS = 3;
/** @type {Record<string, string>} */
const WAYS = {
  within: "in",
  called: "call",
  entered: "enter",
  untraced: "call (not traced)",
  recursive: "call (recursive)",
};
const paths = new Map(facts.paths?.map((path) => [path.id, path]));

/**
 * @param {Step[]} flow
 * @param {number} depth
 * @returns {HTMLElement}
 */
function steps(flow, depth) {
  const list = some(make("div"), flow, 30, (step) => {
    const times = step.count > 1 && make("span.tag", `×${grouped(step.count)}`);
    if (step.kind === "gap") return make("p.alarm", `gap: ${step.reason}`);
    if (step.kind === "line") {
      const text = make("code", textAt(step.file, step.line)?.trim());
      return make("p", make("span.muted", `${baseName(step.file)}:${step.line} `), times, " ", text);
    }
    const title = [make("span.muted", `${WAYS[step.how]} `), make("code", make("b", step.function)), " ", times];
    if (step.flow.length === 0 && depth < DEEPEST_CALLS) return make("p", title);
    const call = make("details", make("summary", title));
    const expand = () => call.childElementCount === 1 && call.append(steps(step.flow, depth + 1));
    call.addEventListener("toggle", expand);
    if (call.toggleAttribute("open", depth <= OPEN_LEVELS)) expand();
    return call;
  });
  if (depth > DEEPEST_CALLS) list.append(make("p.muted", "Any deeper calls are left out."));
  return list;
}

/** @param {number} node */
export function pathOf(node) {
  const path = paths.get(nameOf(node));
  if (!facts.paths) return make("p.muted", "Not recorded. For it, record with ", make("code", "--branches soft"), ".");
  if (!path)
    return make("p.muted", "Left out for size. See ", make("code", `inspector flow --node ${nameOf(node)}`), ".");
  const figures = `${counted(path.instructions, "instruction")}, ${counted(path.branches, "branch", "branches")}`;
  return make("div.card", make("p.muted", figures), make("div.path", steps(path.flow, 1)));
}

/**
 * Whether a path has a step that passes the test.
 * @param {Step[]} flow
 * @param {(step: Step) => boolean} passes
 * @returns {boolean}
 */
export function hasStep(flow, passes) {
  return flow.some((step) => passes(step) || (step.kind === "call" && hasStep(step.flow, passes)));
}
