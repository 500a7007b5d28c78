// A few entries in full: each value with its bytes and those that it leaves unused.

import { element, setText, setVariables } from "./dom.js";
import { count, printable, whole } from "./format.js";
import { lookUp } from "./lookup.js";

/**
 * @typedef {import("./api.js").Placed} Placed
 * @typedef {{value: Placed, first: number, length: number}} Piece The part of a value in one row.
 */

const HUES = [212, 162, 38, 268, 340, 190, 95];
const NARROW_PX = 560;
const LEAVING_MS = 900;

/**
 * A key keeps its colour wherever it moves.
 * @param {string} key
 */
function hue(key) {
  return HUES[[...key].reduce((hash, one) => (hash * 31 + one.charCodeAt(0)) % 65521, 0) % HUES.length];
}

/** @param {Placed} value @param {number} from @param {number} to @param {number} columns */
function piecesOf(value, from, to, columns) {
  const end = Math.min(value.first_entry + value.entries, to);
  /** @type {Piece[]} */
  const pieces = [];
  for (let first = Math.max(value.first_entry, from); first < end;) {
    const length = Math.min(end - first, columns - ((first - from) % columns));
    pieces.push({ value, first, length });
    first += length;
  }
  return pieces;
}

class Block {
  /** @param {string} key */
  constructor(key) {
    this.name = element("span", "name");
    this.text = element("span");
    const content = element("span", "content", element("i", "bytes"), element("i", "unused"), this.text);
    this.root = element("button", "value", this.name, content);
    this.root.addEventListener("click", () => lookUp(key));
    setVariables(this.root, { hue: hue(key) });
  }

  /** @param {Piece} piece @param {number} entrySize */
  show({ value, first, length }, entrySize) {
    const skipped = (first - value.first_entry) * entrySize;
    const room = length * entrySize;
    const key = printable(value.key);
    const bytes = new TextEncoder().encode(value.preview).subarray(skipped, skipped + room);
    setText(this.name, `${skipped ? "… " : ""}${value.pinned ? "★ " : ""}${key}`);
    setText(this.text, printable(new TextDecoder().decode(bytes)));
    setVariables(this.root, { length, used: `${100 * Math.min((value.size - skipped) / room, 1)}%` });
    const unused = value.entries * entrySize - value.size;
    this.root.title = `${key}: ${count(value.size, "byte")} in ${count(value.entries, "entry")} ` +
      `from ${whole(value.first_entry)}, ${whole(unused)} unused${value.pinned ? ", pinned" : ""}`;
    this.root.setAttribute("aria-label", this.root.title);
  }

  remove() {
    this.root.disabled = true;
    this.root.className = "value gone";
    setTimeout(() => this.root.remove(), LEAVING_MS);
  }
}

export class Entries {
  constructor() {
    this.root = element("div", "entries");
    /** @type {HTMLElement[]} */
    this.cells = [];
    /** @type {Map<string, Block>} */
    this.blocks = new Map();
    this.frame = "";
  }

  /** @param {import("./api.js").EntryMap} map @param {number} from @param {number} to */
  show(map, from, to) {
    const columns = Math.min(this.root.clientWidth < NARROW_PX ? 4 : 8, to - from);
    const place = (/** @type {number} */ entry) => ({ x: (entry - from) % columns, y: Math.floor((entry - from) / columns) });
    // Only changes within one frame are animated: those of the store, not those of the view.
    const frame = `${from} ${to} ${columns}`;
    const steady = frame === this.frame;
    if (!steady) {
      this.frame = frame;
      this.blocks.clear();
      this.cells = Array.from({ length: to - from }, (_, offset) => {
        const cell = element("div", "cell");
        cell.dataset.entry = whole(from + offset);
        setVariables(cell, place(from + offset));
        return cell;
      });
      this.root.replaceChildren(...this.cells);
      setVariables(this.root, { columns, rows: Math.ceil((to - from) / columns) });
    }
    this.cells.forEach((cell, offset) => cell.classList.toggle("pointer", from + offset === map.pointer));

    const earlier = this.blocks;
    this.blocks = new Map();
    for (const value of map.values) {
      piecesOf(value, from, to, columns).forEach((piece, number) => {
        const id = `${number} ${value.key}`;
        const block = earlier.get(id) || new Block(value.key);
        block.show(piece, map.entry_size);
        setVariables(block.root, place(piece.first));
        if (!earlier.delete(id)) {
          block.root.classList.toggle("fresh", steady);
          this.root.append(block.root);
        }
        this.blocks.set(id, block);
      });
    }
    earlier.forEach((block) => block.remove());
  }
}
