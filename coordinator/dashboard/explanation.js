// The reasons for a statement, in the coordinator's words, and the operator's step.

import { explain, operate } from "./api.js";
import { byId, element, setText, typed } from "./dom.js";
import { printable } from "./format.js";

const step = typed("step", HTMLButtonElement);

/** @param {import("./api.js").Explanation} explanation */
export function reasons({ text }) {
  return element("ul", "reasons", ...text.map((line) => element("li", "", line)));
}

async function takeStep() {
  try {
    /** @type {import("./api.js").Explanation} */
    const ran = await operate("step");
    const title = `#${ran.script_id} ${printable(ran.script)}:${ran.line}  ${ran.statement}`;
    byId("stepped").replaceChildren(element("b", "", title), reasons(ran));
  } catch (error) {
    byId("stepped").replaceChildren(element("p", "warn", explain(error)));
  }
}

/** @param {boolean} paused @param {string} obstacle Why the operator's buttons cannot be used, if so. */
export function showStepping(paused, obstacle) {
  step.disabled = !paused || Boolean(obstacle);
  step.title = obstacle || (paused ? "" : "Pause scripts first");
  setText(byId("how-to-step"), paused
    ? "Scripts are paused. Step runs one statement and explains it above the entry maps, as redistinto admin step does."
    : "To go one statement at a time, press Pause scripts, start a script, and press Step.");
}

export function startStepping() {
  step.addEventListener("click", takeStep);
}
