// Many entries at a glance: slices, each filled as far as its entries are occupied.

import { element, setText, setVariables } from "./dom.js";
import { count, percent, whole } from "./format.js";

export const SLICES = 256;
const NARROW_PX = 560;

export class Summary {
  /** @param {(entry: number) => void} zoomTo */
  constructor(zoomTo) {
    this.grid = element("div", "slices");
    this.grid.tabIndex = 0;
    this.grid.setAttribute("role", "slider");
    this.grid.setAttribute("aria-label", "Slices of the store: the arrow keys choose one, and Enter zooms in");
    this.caption = element("p", "muted");
    this.root = element("div", "summary", this.grid, this.caption);
    /** @type {HTMLElement[]} */
    this.cells = [];
    this.view = { from: 0, to: 0, width: 1, columns: 1, occupied: [0] };
    this.chosen = 0;

    const zoom = () => zoomTo(this.view.from + this.chosen * this.view.width);
    const point = (/** @type {Event} */ event) => this.choose(this.cells.findIndex((cell) => cell === event.target));
    this.grid.addEventListener("pointerover", point);
    this.grid.addEventListener("click", (event) => point(event) && zoom());
    this.grid.addEventListener("keydown", (event) => {
      const { columns } = this.view;
      const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
      if (step) this.choose(this.chosen + step);
      else if (event.key === "Enter") zoom();
      else return;
      event.preventDefault();
    });
  }

  /** @param {import("./api.js").EntryMap} map @param {number} from @param {number} to */
  show(map, from, to) {
    if (from !== this.view.from || to !== this.view.to) this.chosen = 0;
    const columns = this.grid.clientWidth < NARROW_PX ? 32 : 64;
    this.view = { from, to, width: map.slice_entries, columns, occupied: map.slices };
    if (this.cells.length !== map.slices.length) {
      this.cells = map.slices.map(() => element("div", "slice"));
      this.grid.replaceChildren(...this.cells);
    }
    setVariables(this.grid, { columns });
    const pointer = map.pointer < to ? Math.floor((map.pointer - from) / map.slice_entries) : -1;
    this.cells.forEach((cell, slice) => {
      // One value, or one hole, among thousands of entries must still show.
      const share = map.slices[slice] / this.length(slice);
      setVariables(cell, { used: percent(share % 1 ? 0.2 + 0.6 * share : share) });
      cell.classList.toggle("pointer", slice === pointer);
    });
    this.choose(Math.min(this.chosen, this.cells.length - 1));
  }

  /** @param {number} slice */
  length(slice) {
    const { from, to, width } = this.view;
    return Math.min(width, to - from - slice * width);
  }

  /**
   * Tells whether there is such a slice.
   * @param {number} slice
   */
  choose(slice) {
    if (!this.cells[slice]) return false;
    this.chosen = slice;
    this.cells.forEach((cell, other) => cell.classList.toggle("chosen", other === slice));
    const { from, width, occupied } = this.view;
    const text = `${whole(occupied[slice])} of the ${count(this.length(slice), "entry")} ` +
      `from ${whole(from + slice * width)} are occupied`;
    this.grid.setAttribute("aria-valuemax", String(this.cells.length - 1));
    this.grid.setAttribute("aria-valuenow", String(slice));
    this.grid.setAttribute("aria-valuetext", text);
    setText(this.caption, `${text}. Choose a slice to zoom in.`);
    return true;
  }
}
