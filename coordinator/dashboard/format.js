// Numbers, keys and holders as text.

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const BRIEF = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} number */
export const whole = (number) => WHOLE.format(number);

/** @param {number} number */
export const brief = (number) => BRIEF.format(number);

/** @param {number} number @param {string} noun */
export const plural = (number, noun) => (number === 1 ? noun : `${noun.replace(/y$/, "ie")}s`);

/** @param {number} number @param {string} noun */
export const count = (number, noun) => `${whole(number)} ${plural(number, noun)}`;

/** @param {number} share */
export const percent = (share) => `${Number((share * 100).toFixed(1))}%`;

/** @param {number} micros */
export function duration(micros) {
  if (micros < 1000) return `${brief(micros)} µs`;
  return micros < 1e6 ? `${brief(micros / 1000)} ms` : `${brief(micros / 1e6)} s`;
}

/** @param {number} bytes */
export function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * Spells out control and direction characters, which could disguise a key.
 * @param {string} text
 */
export function printable(text) {
  const spell = (/** @type {string} */ one) => (one === "\n" ? "\\n" : `\\u{${one.charCodeAt(0).toString(16)}}`);
  return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, spell);
}

/** @param {import("./api.js").Holder} holder */
export const holderName = (holder) => (holder === "operator" ? "the operator" : `#${holder}`);

/** @param {import("./api.js").Lock} lock */
export function lockState({ holder, waiters }) {
  if (holder === null) return "free";
  const line = waiters.length ? `; first in line: ${waiters.map(holderName).join(", ")}` : "";
  return `held by ${holderName(holder)}${line}`;
}

/** @param {number[]} numbers */
export const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
