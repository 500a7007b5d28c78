// The coordinator's JSON API, and the shapes that it answers in.

/**
 * @typedef {{code: string, message: string, line?: number | null}} Problem
 * @typedef {number | "operator" | null} Holder
 * @typedef {{name: string, state: string, entries: number, entry_size: number,
 *   replacement: string | null, draining: boolean, free_entries: number, keys: number,
 *   bytes: number, pointer: number, free_runs: number, largest_free_run: number,
 *   replacements: number, compactions: number, undumped: number, set_aside?: number,
 *   persistence?: string | null, log_bytes?: number | null, unsynced_ms?: number | null,
 *   failure?: string | null, shard?: string, role?: string, in_sync?: boolean,
 *   lag_ms?: number | null, memory?: number, max_memory?: number | null}} Instance
 * @typedef {{key: string, first_entry: number, entries: number, size: number, pinned: boolean,
 *   preview: string}} Placed
 * @typedef {Instance & {values: Placed[], slice_entries: number, slices: number[]}} EntryMap
 * @typedef {{id: number, name: string, state: string, waiting_for: string | null,
 *   waiting_on: Holder, executed: number, error: Problem | null}} Script
 * @typedef {{key: string, holder: Holder, waiters: number[]}} Lock
 * @typedef {Lock & {value: string | null, size: number | null, instance: string | null,
 *   instance_state: string | null, would_place_on: string | null, deadline_ms: number | null,
 *   pinned: boolean}} KeyStatus
 * @typedef {{reads: number, writes: number, hits: number, misses: number, latencies: number[],
 *   latency_bounds_us: number[]}} Counters
 * @typedef {{script_id: number, script: string, line: number, statement: string,
 *   text: string[]}} Explanation
 * @typedef {{version: string, epoch: number, uptime_ms: number, needs_token: boolean,
 *   may_operate: boolean, instances: Instance[], counters: Counters, scheduler: string,
 *   paused: boolean, scripts: Script[], open_scripts: number, locks: Lock[], locked_keys: number,
 *   deadlocks: number[][], victims: Record<string, string[]>}} Overview
 * @typedef {({event: "arrived", id: number}
 *   | {event: "waiting", line: number, key: string, holder: Holder}
 *   | {event: "executed", line: number, op: string, key: string, value: string | null,
 *      warning: Problem | null}
 *   | {event: "ended", line: number | null, error: Problem | null})
 *   & {explanation?: Explanation}} ScriptEvent
 */

const READ_TIMEOUT_MS = 5000;

/** What the coordinator answered instead of doing as asked. */
export class Refusal extends Error {
  /** @param {Problem} problem */
  constructor(problem) {
    super(problem.line ? `line ${problem.line}: ${problem.message}` : problem.message);
    this.code = problem.code;
  }
}

/** @param {unknown} error */
export function explain(error) {
  return error instanceof Refusal ? `${error.code}: ${error.message}` : "The coordinator does not answer.";
}

/** @param {string} token */
export function useToken(token) {
  sessionStorage.setItem("token", token.trim());
}

/** @param {string} path @param {RequestInit} options */
async function request(path, options) {
  const headers = new Headers({ "content-type": "application/json" });
  const token = sessionStorage.getItem("token");
  if (token) headers.set("authorization", `Bearer ${token}`);
  const response = await fetch(`api/${path}`, { ...options, headers });
  if (!response.ok) throw new Refusal((await response.json()).error);
  return response;
}

/** @param {string} path @param {Record<string, string | number>} parameters */
async function get(path, parameters) {
  const query = new URLSearchParams(Object.entries(parameters).map(([name, value]) => [name, String(value)]));
  const abort = new AbortController();
  const timer = setTimeout(() => abort.abort(), READ_TIMEOUT_MS);
  try {
    return await (await request(`${path}?${query}`, { signal: abort.signal })).json();
  } finally {
    clearTimeout(timer);
  }
}

/** @returns {Promise<Overview>} */
export function overview() {
  return get("overview", {});
}

/**
 * @param {{instance: string, from: number, to: number, limit: number, slices: number, preview: number}} range
 * @returns {Promise<EntryMap>}
 */
export async function entryMap(range) {
  return (await get("map", range)).instances[0];
}

/** @param {string} key @returns {Promise<KeyStatus>} */
export function keyStatus(key) {
  return get("key", { key });
}

/**
 * It has no time-out, since a dump can take minutes.
 * @param {string} action @param {object} subject
 */
export async function operate(action, subject = {}) {
  return (await request(action, { method: "POST", body: JSON.stringify(subject) })).json();
}

/**
 * Runs a script, and gives its events in the batches that they come in.
 * @param {{script: string, explain: boolean}} source @param {AbortSignal} signal
 * @returns {AsyncGenerator<ScriptEvent[]>}
 */
export async function* run(source, signal) {
  const { body } = await request("run", { method: "POST", body: JSON.stringify(source), signal });
  if (!body) return;
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (unfinished + chunk.value).split("\n");
    unfinished = lines.pop() || "";
    yield lines.map((line) => JSON.parse(line));
  }
}
