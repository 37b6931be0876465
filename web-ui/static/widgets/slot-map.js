// The map of all slots. Drag or use the arrow keys with Shift to select a range.

import { h } from "../core/dom.js";
import { SLOT_COUNT } from "../core/model.js";
import { set } from "../core/redraw.js";
import { ARROWS, cellAt, clamp, tooltipAt } from "./canvas.js";
import { paintSlots } from "./slot-painting.js";

/** @import { Child } from "../core/dom.js" */
/** @import { Scene } from "./slot-painting.js" */

/** @type {{cursor: number | null, anchor: number | null}} */
const state = { cursor: null, anchor: null };

/**
 * @param {Omit<Scene, "rows">} scene
 * @param {(slot: number) => Child} describe
 * @param {(selection: [number, number] | null) => void} select
 */
export function slotMap(scene, describe, select) {
  const columns = innerWidth < 800 ? 128 : 256;
  const rows = SLOT_COUNT / columns;
  const { cursor } = state;

  /** @type {(slot: number, anchor: number | null) => void} */
  const moveTo = (slot, anchor) => {
    set(state, { cursor: slot, anchor });
    if (anchor !== null) select([Math.min(anchor, slot), Math.max(anchor, slot)]);
  };
  /** @param {PointerEvent} event */
  const slotAt = (event) => {
    const [column, row] = cellAt(event, columns, rows);
    return column * rows + row;
  };
  /** @param {KeyboardEvent} event */
  const onkeydown = (event) => {
    const [arrow, from] = [ARROWS[event.key], state.cursor ?? 0];
    if (arrow) {
      const to = clamp(from + arrow[0] * rows + arrow[1], 0, SLOT_COUNT - 1);
      moveTo(to, event.shiftKey ? (state.anchor ?? from) : null);
    } else if (event.key === "Enter" || event.key === " ") moveTo(from, from);
    else if (event.key === "Escape") select(null);
    else return;
    event.preventDefault();
  };

  const canvas = h("canvas", {
    tabindex: 0,
    role: "application",
    "aria-label": "Slot map. Arrow keys move; with Shift they select.",
    draw: (/** @type {HTMLCanvasElement} */ element) =>
      paintSlots(element, { ...scene, rows, marks: [...scene.marks, cursor] }),
    onpointerdown: (/** @type {PointerEvent} */ event) => {
      /** @type {Element} */ (event.target).setPointerCapture(event.pointerId);
      moveTo(slotAt(event), slotAt(event));
    },
    onpointermove: (/** @type {PointerEvent} */ event) =>
      moveTo(slotAt(event), event.buttons ? state.anchor : null),
    onpointerleave: () => set(state, { cursor: null }),
    onblur: () => set(state, { cursor: null }),
    onkeydown,
  });
  const tooltip =
    cursor !== null &&
    h(
      "div.tooltip",
      { style: tooltipAt(cursor / SLOT_COUNT, (cursor % rows) / rows) },
      describe(cursor),
    );
  return h(
    "div.slot-map",
    {},
    h("div.stage", {}, canvas, h("div", { "aria-live": "polite" }, tooltip)),
    h(
      "div.span",
      { "aria-hidden": "true" },
      [0, 4096, 8192, 12288, 16383].map((slot) => h("span", {}, slot)),
    ),
  );
}
