// All about one key. Looking does not count as a reference.

import { explain, keyStatus } from "./api.js";
import { byId, code, element, typed } from "./dom.js";
import { count, lockState, printable } from "./format.js";

const field = typed("key", HTMLInputElement);
let latest = 0;

/** @param {import("./api.js").KeyStatus} status */
function describe(status) {
  /** @type {[string, import("./dom.js").Child | null][]} */
  const facts = [
    ["Key", code(status.key)],
    ["Instance", status.instance && `${printable(status.instance)} (${status.instance_state})`],
    ["Would go to", status.would_place_on && printable(status.would_place_on)],
    ["Size", status.size === null ? null : count(status.size, "byte") + (status.pinned ? ", pinned" : "")],
    ["Expires", status.deadline_ms === null ? null : new Date(status.deadline_ms).toLocaleString()],
    ["Lock", lockState(status)],
  ];
  const rows = facts.flatMap(([name, fact]) => (fact ? [element("dt", "", name), element("dd", "", fact)] : []));
  return [element("dl", "", ...rows), ...value(status)];
}

/** @param {import("./api.js").KeyStatus} status */
function value({ value: text, size, instance_state: state }) {
  if (text === null) {
    const why = state === "down" ? "Its value cannot be read while its instance is down." : "It has no value.";
    return [element("p", "muted", why)];
  }
  const shown = element("pre", "", text.split("\n").map(printable).join("\n"));
  shown.tabIndex = 0;
  const cut = new TextEncoder().encode(text).length < Number(size);
  return cut ? [shown, element("p", "muted", "Only its start is shown.")] : [shown];
}

/** @param {string} key */
export async function lookUp(key) {
  const turn = ++latest;
  field.value = key;
  const shown = await keyStatus(key).then(describe, (error) => [element("p", "bad", explain(error))]);
  if (turn !== latest) return;
  byId("found").replaceChildren(...shown);
  byId("lookup").scrollIntoView({ block: "nearest" });
}

byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  lookUp(field.value);
});
