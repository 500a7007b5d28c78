// The box that runs a script, and its transcript.

import { explain, Refusal, run } from "./api.js";
import { byId, element, typed } from "./dom.js";
import { reasons } from "./explanation.js";
import { holderName, printable } from "./format.js";

const KEPT_LINES = 200;
const SHOWN_CHARACTERS = 200;

const form = typed("runner", HTMLFormElement);
const source = typed("script", HTMLTextAreaElement);
const stop = typed("stop", HTMLButtonElement);
const explains = typed("explain", HTMLInputElement);
const transcript = byId("transcript");

/** @type {AbortController | null} */
let running = null;

/** @param {string} tone @param {string} text */
const line = (tone, text) => element("li", tone, printable(text));

/** @param {import("./api.js").ScriptEvent} event */
function describe(event) {
  switch (event.event) {
    case "arrived":
      return line("muted", `Script #${event.id} has arrived.`);
    case "waiting":
      return line("warn", `${event.line}: GET ${event.key} waits for ${holderName(event.holder)}`);
    case "executed": {
      const statement = `${event.line}: ${event.op} ${event.key}`;
      if (event.warning) return line("warn", `${statement}: ${event.warning.message}`);
      if (event.value === null) return line("", event.op === "GET" ? `${statement} → no value` : statement);
      const value = event.value.slice(0, SHOWN_CHARACTERS) + (event.value.length > SHOWN_CHARACTERS ? "…" : "");
      return line("", `${statement} ${event.op === "GET" ? "→ " : ""}${value}`);
    }
    default:
      if (!event.error) return line("good", "✓ Finished.");
      return line("bad", `✕ ${explain(new Refusal({ ...event.error, line: event.line }))}`);
  }
}

/** @param {import("./api.js").ScriptEvent} event */
function describeWithReasons(event) {
  const described = describe(event);
  if (event.explanation) described.append(reasons(event.explanation));
  return described;
}

/** @param {HTMLElement[]} lines */
function append(lines) {
  transcript.append(...lines);
  [...transcript.children].slice(0, -KEPT_LINES).forEach((old) => old.remove());
  transcript.scrollTop = transcript.scrollHeight;
}

/** @param {AbortController | null} abort */
function setRunning(abort) {
  running = abort;
  stop.disabled = !abort;
  byId("run").setAttribute("aria-disabled", String(Boolean(abort)));
}

async function runScript() {
  const abort = new AbortController();
  setRunning(abort);
  transcript.replaceChildren();
  try {
    for await (const events of run({ script: source.value, explain: explains.checked }, abort.signal)) {
      append(events.slice(-KEPT_LINES).map(describeWithReasons));
    }
  } catch (error) {
    append([line("bad", `✕ ${abort.signal.aborted ? "Stopped. What it wrote stays written." : explain(error)}`)]);
  }
  setRunning(null);
}

export function startRunner() {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (!running) runScript();
  });
  source.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
  });
  stop.addEventListener("click", () => running && running.abort());
}
