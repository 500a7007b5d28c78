// One card for each instance: its figures, and the part of its entry map that is being looked at.

import { entryMap, explain } from "./api.js";
import { button, byId, code, element, setChildren, setText } from "./dom.js";
import { Entries } from "./entries.js";
import { count, percent, plural, printable, size, whole } from "./format.js";
import { SLICES, Summary } from "./summary.js";

/** @typedef {import("./api.js").Instance} Instance */

/** The most entries that are drawn in full. Of a longer range, only the first few are. */
const DETAILED = 64;
const FIRST_FEW = 16;
const ZOOM = 32;
const PREVIEW_BYTES = 96;
const ACTIVITY_MS = 4000;

/** @param {number} milliseconds */
function lastSync(milliseconds) {
  return milliseconds ? [`${(milliseconds / 1000).toFixed(1)} s`, "since its last sync"] : ["all", "synced"];
}

/** @param {Instance} instance */
function figures({ entries, entry_size: entrySize, free_entries: free, ...usage }) {
  const counted = (/** @type {number} */ number, /** @type {string} */ noun) => [whole(number), plural(number, noun)];
  return [
    [percent(1 - free / entries), "occupied"],
    counted(usage.keys, "value"),
    [size((entries - free) * entrySize - usage.bytes), "unused"],
    [whole(free), free ? `free in ${count(usage.free_runs, "hole")}` : "free"],
    ...(usage.max_memory ? [[size(usage.memory || 0), `of ${size(usage.max_memory)} memory`]] : []),
    [`▼ ${whole(usage.pointer)}`, "is the pointer"],
    counted(usage.replacements, "replacement"),
    counted(usage.compactions, "compaction"),
    ...(usage.persistence === "files" ? [[whole(usage.undumped), "to dump"]] : []),
    ...(usage.persistence === "log" ? [[size(usage.log_bytes || 0), "of log"], lastSync(usage.unsynced_ms || 0)] : []),
    ...(usage.set_aside ? [[whole(usage.set_aside), "set aside"]] : []),
  ].map(([figure, words]) => element("li", "", element("b", "", figure), ` ${words}`));
}

/** @param {Instance} instance @param {Instance[]} all */
function place({ shard = "", role, in_sync: inSync, lag_ms: lag }, all) {
  if (all.filter((other) => other.shard === shard).length < 2) return "";
  if (role === "primary") return `primary of ${printable(shard)}`;
  return `replica in ${printable(shard)}, ${inSync ? "in sync" : "not in sync"}${lag ? `, ${whole(lag)} ms behind` : ""}`;
}

/** @param {string[]} victims */
function latest(victims) {
  return [element("li", "muted", "Replaced, latest first:"), ...victims.map((key) => element("li", "", code(key)))];
}

class Card {
  /** @param {Instance} instance */
  constructor(instance) {
    this.instance = instance;
    this.from = 0;
    this.span = instance.entries;
    this.loading = false;
    this.activeAt = 0;

    this.badge = element("span");
    this.role = element("span");
    this.shape = element("span", "muted");
    this.activity = element("span", "activity warn");
    this.figures = element("ul", "figures");
    this.victims = element("ol", "victims");
    this.victims.setAttribute("aria-label", "The latest victims");
    this.failure = element("p", "down");
    this.problem = element("p", "down");
    this.range = element("span", "muted");
    this.summary = new Summary((entry) => this.look(entry, this.span / ZOOM));
    this.entries = new Entries();
    this.follow = button("Follow ▼", "Follow the replacement pointer", () => {
      const following = !this.following();
      this.look(this.from, following ? DETAILED : this.span);
      this.follow.setAttribute("aria-pressed", String(following));
    });
    this.follow.setAttribute("aria-pressed", "false");
    this.navigation = element("div", "heading", this.range, element("div", "buttons",
      button("←", "Earlier entries", () => this.look(this.from - this.span, this.span)),
      button("→", "Later entries", () => this.look(this.from + this.span, this.span)),
      button("+", "Zoom in", () => this.look(this.from, this.span / ZOOM)),
      button("−", "Zoom out", () => this.look(this.from - (this.from % (this.span * ZOOM)), this.span * ZOOM)),
      button("All", "Show all entries", () => this.look(0, Infinity)),
      this.follow));

    const title = element("div", "title", element("h3", "", printable(instance.name)), this.badge, this.role, this.shape);
    this.root = element("article", "panel instance", element("div", "heading", title, this.activity),
      this.figures, this.victims, this.failure, this.problem, this.navigation, this.summary.root, this.entries.root);
    this.problem.hidden = this.navigation.hidden = this.summary.root.hidden = true;
  }

  following() {
    return this.follow.getAttribute("aria-pressed") === "true";
  }

  /** @param {number} from @param {number} span */
  look(from, span) {
    this.follow.setAttribute("aria-pressed", "false");
    this.setRange(from, span);
    this.load();
  }

  /** @param {number} from @param {number} span */
  setRange(from, span) {
    this.span = Math.min(Math.max(Math.ceil(span), DETAILED), this.instance.entries);
    this.from = Math.max(Math.min(from, this.instance.entries - this.span), 0);
  }

  /** @param {Instance} instance @param {string} role @param {string[]} victims */
  update(instance, role, victims) {
    this.noteActivity(this.instance, instance);
    const resized = instance.entries !== this.instance.entries;
    this.instance = instance;
    if (resized) this.setRange(0, Infinity);
    const up = instance.state !== "down";
    this.badge.className = `badge ${instance.state !== "up" ? "bad" : instance.draining ? "warn" : "good"}`;
    setText(this.badge, up && instance.draining ? "draining" : instance.state);
    this.role.className = `badge ${instance.in_sync ? "good" : "warn"}`;
    this.role.hidden = !role;
    setText(this.role, role);
    const policy = instance.replacement ? `, ${instance.replacement} replacement` : "";
    setText(this.shape, `${count(instance.entries, "entry")} of ${size(instance.entry_size)}${policy}`);
    setChildren(this.figures, instance.replacement ? figures(instance) : []);
    setChildren(this.victims, victims.length ? latest(victims) : []);
    setText(this.failure, instance.failure || "");
    this.failure.hidden = !instance.failure;

    const { top, bottom } = this.root.getBoundingClientRect();
    const loss = instance.role === "replica" ? "its shard has one copy less" : "its keys cannot be read";
    if (!up) this.showProblem(`It is down, so ${loss}. Start it again, or retire it with admin forget.`);
    else if (top < 2 * innerHeight && bottom > -innerHeight) this.load();
  }

  /** @param {Instance} before @param {Instance} now */
  noteActivity(before, now) {
    const replaced = now.replacements - before.replacements;
    const news = [
      ...(replaced > 0 ? [`⇄ replaced ${count(replaced, "value")}`] : []),
      ...(now.compactions > before.compactions ? ["⇤ compacted"] : []),
    ];
    if (news.length) this.activeAt = performance.now();
    if (news.length || performance.now() - this.activeAt > ACTIVITY_MS) setText(this.activity, news.join(", "));
  }

  /** @param {string} text */
  showProblem(text) {
    setText(this.problem, text);
    this.problem.hidden = false;
    this.navigation.hidden = this.summary.root.hidden = this.entries.root.hidden = true;
  }

  /** One request at a time, so that a slow instance is not asked faster than it answers. */
  async load() {
    if (this.loading) return;
    if (this.following()) this.setRange(this.instance.pointer - (this.instance.pointer % (DETAILED / 2)), DETAILED);
    const [from, to] = [this.from, this.from + this.span];
    const [limit, slices] = this.span > DETAILED ? [FIRST_FEW, SLICES] : [this.span, 0];
    this.loading = true;
    try {
      const map = await entryMap({ instance: this.instance.name, from, to, limit, slices, preview: PREVIEW_BYTES });
      if (map && map.state === "up") this.draw(map, from, to, limit);
    } catch (error) {
      // The last picture stays, if there is one. The page says so if the coordinator is lost.
      if (!this.entries.frame) this.showProblem(explain(error));
    } finally {
      this.loading = false;
    }
  }

  /** @param {import("./api.js").EntryMap} map @param {number} from @param {number} to @param {number} detailed */
  draw(map, from, to, detailed) {
    const summarised = map.slices.length > 0;
    const losesFocus = !summarised && this.summary.root.contains(document.activeElement);
    this.problem.hidden = true;
    this.entries.root.hidden = false;
    this.navigation.hidden = map.entries <= DETAILED;
    this.summary.root.hidden = !summarised;
    if (losesFocus) this.follow.focus();
    setText(this.range, `Entries ${whole(from)} to ${whole(to - 1)}${summarised ? `, and the first ${detailed} in full` : ""}`);
    if (summarised) this.summary.show(map, from, to);
    this.entries.show(map, from, from + detailed);
  }
}

/** @type {Map<string, Card>} */
let cards = new Map();

/** @param {Instance[]} instances @param {Record<string, string[]>} victims By shard. */
export function showInstances(instances, victims) {
  const byShard = new Map(Object.entries(victims));
  const earlier = cards;
  cards = new Map(instances.map((one) => [one.name, earlier.get(one.name) || new Card(one)]));
  if (cards.size !== earlier.size || instances.some((one) => !earlier.has(one.name))) {
    byId("instances").replaceChildren(...[...cards.values()].map((card) => card.root));
  }
  byId("no-instances").hidden = instances.length > 0;
  [...cards.values()].forEach((card, at) => {
    const instance = instances[at];
    const replaced = instance.role === "replica" ? [] : byShard.get(instance.shard || instance.name);
    card.update(instance, place(instance, instances), replaced || []);
  });
}
