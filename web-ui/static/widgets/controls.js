// Buttons and form fields.

import { h } from "../core/dom.js";

/** @import { Child, Props, View } from "../core/dom.js" */

/** @type {(label: Child, onclick: () => void, props?: Props) => View} */
export const button = (label, onclick, props) =>
  h("button", { type: "button", onclick, ...props }, label);

/** @type {(label: string, props?: Props) => View} */
export const submitButton = (label, props) => h("button", { type: "submit", ...props }, label);

/** @type {(label: string, control: View, hint?: string) => View} */
export const field = (label, control, hint) =>
  h("div.field", {}, h("label", {}, h("span", {}, label), control), hint && h("small", {}, hint));

/** @param {Props} props */
export const input = (props) => h("input", { autocomplete: "off", spellcheck: "false", ...props });

/** @type {(label: string, props: Props) => View} */
export const checkbox = (label, props) =>
  h("label.check", {}, h("input", { type: "checkbox", ...props }), label);

/** @type {(options: string[], chosen: string, props: Props) => View} */
export const select = (options, chosen, props) =>
  h(
    "select",
    props,
    options.map((value) => h("option", { key: value, value, selected: value === chosen }, value)),
  );

/** @param {Event} event */
export const valueOf = (event) => /** @type {HTMLInputElement} */ (event.target).value;

/** @param {number | null} [value] */
export const throttleInput = (value) =>
  input({ name: "throttle", type: "number", min: 1, max: 1e9, placeholder: "No limit", value });

/** @param {Record<string, string>} fields */
export const throttleOf = (fields) => (fields.throttle ? Number(fields.throttle) : null);

/**
 * Offered once a move has been refused for want of room on a server that evicts.
 * @param {string} refusal
 */
export const evictionCheckbox = (refusal) =>
  refusal.includes("allow_eviction") &&
  checkbox("This is a cache: go on although keys may be evicted", { name: "evict" });

/**
 * A few buttons of which one is on.
 * @template T
 * @param {string} label
 * @param {[T, string][]} options
 * @param {T} chosen
 * @param {(value: T) => void} choose
 */
export function segments(label, options, chosen, choose) {
  const buttons = options.map(([value, text]) =>
    button(text, () => choose(value), { "aria-pressed": String(value === chosen) }),
  );
  return h("div.segments", { role: "group", "aria-label": label }, buttons);
}

/** @type {(seconds: number, choose: (seconds: number) => void) => View} */
export const windowPicker = (seconds, choose) =>
  segments(
    "Time span",
    [
      [60, "1 min"],
      [300, "5 min"],
      [3600, "1 hour"],
    ],
    seconds,
    choose,
  );

/**
 * Turns the pages of a list that comes newest first.
 * @param {number[]} trail The `before` of each page passed through.
 * @param {number | null} nextBefore
 * @param {(trail: number[]) => void} go
 */
export function pager(trail, nextBefore, go) {
  return (
    (trail.length > 0 || nextBefore !== null) &&
    h(
      "div.pager",
      {},
      button("Newer", () => go(trail.slice(0, -1)), { disabled: trail.length === 0 }),
      button("Older", () => go([...trail, nextBefore ?? 0]), { disabled: nextBefore === null }),
    )
  );
}
