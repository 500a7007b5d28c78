// The figures over time. The page keeps the history, from the differences between overviews.

import { byId, element, setText } from "./dom.js";
import { brief, duration, percent, sum } from "./format.js";

/**
 * @typedef {import("./api.js").Overview} Overview
 * @typedef {{time: number, lines: number[]}} Point A line is NaN where there was nothing to measure.
 */

const WINDOW_MS = 120000;
const SAMPLE_MS = 1000;
/** Samples further apart than this are not joined, nor averaged over. */
const GAP_MS = 5000;

/** @param {string} tag @param {Record<string, string>} attributes */
function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

class Chart {
  /** @param {string} title @param {(value: number) => string} format @param {number} leastTop */
  constructor(title, format, leastTop) {
    this.format = format;
    this.leastTop = leastTop;
    /** @type {Point[]} */
    this.points = [];
    this.figure = element("strong", "", "–");
    this.detail = element("p", "muted", "measuring…");
    this.span = element("span");
    this.top = element("span");
    this.paths = ["area", "first", "second"].map((name) => shape("path", { class: name }));
    const plot = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" });
    plot.append(...this.paths);
    const scale = element("p", "heading muted scale", this.span, this.top);
    byId("charts").append(element("div", "panel chart", element("h2", "", title), this.figure, this.detail, plot, scale));
  }

  /** @param {number[]} lines The first is the headline. @param {string} detail */
  add(lines, detail) {
    const time = performance.now();
    this.points = [...this.points.filter((point) => time - point.time < WINDOW_MS), { time, lines }];
    const top = Math.max(this.leastTop, ...this.points.flatMap((point) => point.lines.filter(Number.isFinite)));
    const span = Math.max(time - this.points[0].time, 10 * SAMPLE_MS);
    const [first, second] = [0, 1].map((line) =>
      this.stretches(line).map((stretch) =>
        stretch.map((point) => [100 - (100 * (time - point.time)) / span, 100 - (100 * point.lines[line]) / top])));
    const areas = first.map((line) => [[line[0][0], 100], ...line, [line[line.length - 1][0], 100]]);
    [areas, first, second].forEach((all, at) =>
      this.paths[at].setAttribute("d", all.map((line) => `M${line.join("L")}h0`).join("")));
    setText(this.figure, Number.isFinite(lines[0]) ? this.format(lines[0]) : "–");
    setText(this.detail, detail);
    setText(this.span, `last ${Math.round(span / 1000)} s`);
    setText(this.top, `0 to ${this.format(top)}`);
  }

  /**
   * The unbroken parts of a line.
   * @param {number} line
   */
  stretches(line) {
    /** @type {Point[][]} */
    const stretches = [];
    let last = -Infinity;
    for (const point of this.points) {
      const measured = Number.isFinite(point.lines[line]);
      if (measured && point.time - last > GAP_MS) stretches.push([]);
      if (measured) stretches[stretches.length - 1].push(point);
      last = measured ? point.time : -Infinity;
    }
    return stretches;
  }
}

/**
 * Interpolates within a bucket.
 * @param {number} share @param {number[]} counts @param {number[]} bounds
 */
function quantile(share, counts, bounds) {
  let rank = share * sum(counts);
  for (const [bucket, count] of counts.entries()) {
    if (count > 0 && rank <= count) {
      const lower = bounds[bucket - 1] || 0;
      return lower + ((bounds[bucket] || lower) - lower) * (rank / count);
    }
    rank -= count;
  }
  return NaN;
}

const throughput = new Chart("Throughput", (rate) => `${brief(rate)} ops/s`, 10);
const latency = new Chart("Latency, median", duration, 1000);
const hitRatio = new Chart("Hit ratio", percent, 1);
const fragmentation = new Chart("Fragmentation", percent, 1);

/** @param {Overview} before @param {Overview} now */
function addRates(before, now) {
  const seconds = (now.uptime_ms - before.uptime_ms) / 1000;
  const names = /** @type {const} */ (["reads", "writes", "hits", "misses"]);
  const [reads, writes, hits, misses] = names.map((name) => (now.counters[name] - before.counters[name]) / seconds);
  throughput.add([reads + writes, writes], `╌ writes: ${brief(writes)}/s`);
  hitRatio.add([hits / (hits + misses)], hits + misses ? `${brief(misses)} misses/s` : "no reads just now");

  const counts = now.counters.latencies.map((count, bucket) => count - before.counters.latencies[bucket]);
  const [median, tail] = [0.5, 0.99].map((share) => quantile(share, counts, now.counters.latency_bounds_us));
  latency.add([median, tail], sum(counts) ? `╌ p99: ${duration(tail)}` : "no commands just now");
}

/** @param {Overview} overview */
function addFragmentation(overview) {
  const live = overview.instances.filter((instance) => instance.state !== "down");
  const free = sum(live.map((instance) => instance.free_entries));
  const scattered = free - sum(live.map((instance) => instance.largest_free_run));
  fragmentation.add([live.length ? scattered / Math.max(free, 1) : NaN], "of free entries lie in lesser holes");
}

/** @type {Overview | null} */
let sampled = null;

/** @param {Overview} overview */
export function showCharts(overview) {
  // Counters start again with each term.
  const before = sampled && sampled.epoch === overview.epoch ? sampled : null;
  const elapsed = before ? overview.uptime_ms - before.uptime_ms : Infinity;
  if (elapsed >= 0 && elapsed < SAMPLE_MS) return;
  if (before && elapsed > 0 && elapsed <= GAP_MS) addRates(before, overview);
  addFragmentation(overview);
  sampled = overview;
}
