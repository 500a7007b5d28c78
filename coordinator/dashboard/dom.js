// Builds the page. Strings only ever become text nodes, so no key or value can become markup.

import { explain, operate } from "./api.js";
import { printable } from "./format.js";

const NOTICE_MS = 6000;

/** @typedef {Node | string} Child */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {string} className @param {Child[]} children
 */
export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @template {HTMLElement} Kind
 * @param {string} id @param {new () => Kind} kind
 */
export function typed(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page lacks #${id}`);
  return found;
}

/** @param {string} id */
export function byId(id) {
  return typed(id, HTMLElement);
}

/** @param {string} key */
export function code(key) {
  return element("code", "", printable(key));
}

/** @param {string} text @param {string} label What it does, in full. @param {() => unknown} action */
export function button(text, label, action) {
  const made = element("button", "small", text);
  made.type = "button";
  made.title = label;
  made.setAttribute("aria-label", label);
  made.addEventListener("click", action);
  return made;
}

/** @param {HTMLElement} target @param {Record<string, string | number>} variables */
export function setVariables(target, variables) {
  for (const [name, value] of Object.entries(variables)) target.style.setProperty(`--${name}`, String(value));
}

/**
 * Leaves equal text alone, so that it stays selected and is not announced again.
 * @param {HTMLElement} target @param {string} text
 */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/**
 * As `setText`, for elements. A button that is still there keeps the focus.
 * @param {HTMLElement} target @param {HTMLElement[]} children
 */
export function setChildren(target, children) {
  const present = [...target.children];
  const same = (/** @type {Element} */ child, /** @type {number} */ at) => child.isEqualNode(children[at]);
  if (present.length === children.length && present.every(same)) return;
  const focused = [...target.querySelectorAll("button")].find((one) => one === document.activeElement);
  target.replaceChildren(...children);
  const successor = focused && [...target.querySelectorAll("button")].find((one) => one.title === focused.title);
  if (successor) successor.focus({ preventScroll: true });
}

let noticeTimer = 0;

/** @param {string} text */
export function notify(text) {
  byId("notice").textContent = text;
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => byId("notice").replaceChildren(), NOTICE_MS);
}

/**
 * Does an operator's action, and tells how it went.
 * @param {string} action @param {object} subject @param {(report: any) => string} describe
 */
export async function act(action, subject, describe) {
  try {
    notify(describe(await operate(action, subject)));
  } catch (error) {
    notify(explain(error));
  }
}
