// Scripts, locks with their waiters, and deadlocks.

import { act, button, byId, code, element, setChildren, setText } from "./dom.js";
import { count, holderName, lockState, printable } from "./format.js";

/** @type {Record<string, string>} */
const TONES = { running: "good", ready: "good", blocked: "warn", aborted: "bad", killed: "bad", finished: "muted" };

/** @param {import("./api.js").Script} script */
const isOpen = (script) => ["running", "ready", "blocked"].includes(script.state);

/** @param {import("./api.js").Script} script @param {boolean} mayOperate */
function scriptRow(script, mayOperate) {
  const { id, waiting_for: awaited, error } = script;
  const detail = element("p", "muted", count(script.executed, "statement"));
  if (awaited !== null) detail.append("; waits for ", code(awaited), `, held by ${holderName(script.waiting_on)}`);
  if (error) detail.append(`; ${error.code}: ${printable(error.message)}`);
  const state = element("span", `badge ${TONES[script.state]}`, script.state);
  const row = element("li", "", element("div", "", element("b", "", `#${id} `), `${printable(script.name)} `, state, detail));
  if (isOpen(script) && mayOperate) {
    row.append(button("Kill", `Kill script ${id}`, () => act("kill", { id }, () => `Killed script #${id}.`)));
  }
  return row;
}

/** @param {import("./api.js").Lock} lock @param {boolean} mayOperate */
function lockRow(lock, mayOperate) {
  const row = element("li", "", element("div", "", code(lock.key), element("p", "muted", lockState(lock))));
  const name = printable(lock.key);
  if (lock.holder === "operator" && mayOperate) {
    row.append(button("Unblock", `Unblock ${name}`, () => act("unblock", { key: lock.key }, () => `Unblocked ${name}.`)));
  }
  return row;
}

/** @param {number[]} cycle */
function deadlock(cycle) {
  const chain = [...cycle, cycle[0]].map(holderName).join(" → ");
  return element("p", "banner", element("b", "", "Deadlock: "), `${chain}. Kill one of them to end it.`);
}

/** @param {string} id @param {HTMLElement[]} rows @param {number} unlisted @param {string} ifEmpty */
function showRows(id, rows, unlisted, ifEmpty) {
  const list = byId(id);
  const note = unlisted > 0 ? `And ${unlisted} more.` : rows.length ? "" : ifEmpty;
  setChildren(list, note ? [...rows, element("li", "muted", note)] : rows);
}

/** @param {import("./api.js").Overview} overview */
export function showScripts({ scripts, locks, may_operate: mayOperate, ...overview }) {
  setText(byId("scheduler"), `${overview.scheduler} scheduler${overview.paused ? ", paused" : ""}`);
  setChildren(byId("deadlocks"), overview.deadlocks.map(deadlock));
  const unlisted = overview.open_scripts - scripts.filter(isOpen).length;
  showRows("scripts", scripts.map((script) => scriptRow(script, mayOperate)), unlisted, "No script has run yet.");
  showRows("locks", locks.map((lock) => lockRow(lock, mayOperate)), overview.locked_keys - locks.length, "No key is locked.");
}
