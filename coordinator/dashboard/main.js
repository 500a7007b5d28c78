// Polls the coordinator, shows the state of the link to it, and works the operator's buttons.

import * as api from "./api.js";
import { showCharts } from "./charts.js";
import { act, byId, notify, setText, typed } from "./dom.js";
import { showStepping, startStepping } from "./explanation.js";
import { count, sum } from "./format.js";
import { showInstances } from "./instance.js";
import { startRunner } from "./runner.js";
import { showScripts } from "./scripts.js";

/** Short enough to watch values being replaced and compacted. */
const POLL_MS = 250;
const RETRY_MS = 1000;

const [compact, dump, pause] = ["compact", "dump", "pause"].map((id) => typed(id, HTMLButtonElement));
const token = typed("token", HTMLInputElement);
let paused = false;
let tokenTried = false;

/** @param {"live" | "lost" | "locked"} link @param {string} label @param {string} trouble */
function showLink(link, label, trouble) {
  if (link !== document.body.dataset.link) {
    document.body.dataset.link = link;
    byId("link").className = `badge ${{ live: "good", locked: "warn", lost: "bad" }[link]}`;
    byId("sign-in").hidden = link !== "locked";
    if (link === "locked") token.focus();
  }
  setText(byId("link"), label);
  setText(byId("trouble"), trouble);
  byId("trouble").hidden = !trouble;
}

/** @param {string} obstacle Why the operator's buttons cannot be used, if so. */
function showButtons(obstacle) {
  for (const button of [compact, dump, pause]) {
    button.disabled = Boolean(obstacle);
    button.title = obstacle;
  }
  showStepping(paused, obstacle);
}

/** @param {api.Overview} overview */
function show(overview) {
  const { instances } = overview;
  const up = instances.filter((instance) => instance.state !== "down");
  const values = count(sum(up.map((instance) => instance.keys)), "value");
  paused = overview.paused;
  showLink("live", "Live", "");
  showButtons(overview.may_operate ? "" : "This needs the operator token");
  setText(byId("about"), `${up.length} of ${count(instances.length, "instance")} up · ${values} · version ${overview.version}`);
  setText(pause, paused ? "Resume scripts" : "Pause scripts");
  byId("change-token").hidden = !overview.needs_token;
  showCharts(overview);
  showInstances(instances, overview.victims);
  showScripts(overview);
}

/** @param {unknown} error */
function showFailure(error) {
  showButtons("Not connected");
  if (!(error instanceof api.Refusal)) {
    showLink("lost", "Disconnected", "The coordinator does not answer. This is its last known state; trying again.");
  } else if (error.code === "unauthorized") {
    showLink("locked", "Needs a token", tokenTried ? "That is neither the client token nor the operator token." : "");
  } else {
    showLink("lost", "Not serving", api.explain(error));
  }
}

async function poll() {
  if (!document.hidden) await api.overview().then(show, showFailure).catch(console.error);
  setTimeout(poll, document.body.dataset.link === "live" ? POLL_MS : RETRY_MS);
}

/** @param {{instances: Record<string, number>[]}} report @param {string} figure */
const total = (report, figure) => sum(report.instances.map((instance) => instance[figure]));

compact.addEventListener("click", () =>
  act("compact", {}, (report) => `Compacted: moved ${count(total(report, "moved_values"), "value")}.`));
dump.addEventListener("click", () => {
  notify("Dumping…");
  act("dump", {}, (report) =>
    `Dumped: wrote ${count(total(report, "written"), "file")}, removed ${total(report, "removed")}.` +
    (report.down.length ? ` Down, and not dumped: ${report.down.join(", ")}.` : ""));
});
pause.addEventListener("click", () =>
  act(paused ? "resume" : "pause", {}, (report) => (report.paused ? "Scripts are paused." : "Scripts go on.")));

byId("change-token").addEventListener("click", () => {
  api.useToken("");
  location.reload();
});
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  api.useToken(token.value);
  token.value = "";
  tokenTried = false;
  api.overview().then(show, (error) => {
    tokenTried = true;
    showFailure(error);
  });
});

startRunner();
startStepping();
poll();
