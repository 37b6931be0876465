// The hash ring. Slots stand evenly round it, clockwise from the top.

import { runs } from "../core/cluster.js";
import { css, shardColour } from "../core/colours.js";
import { h } from "../core/dom.js";
import { SLOT_COUNT } from "../core/model.js";
import { surface } from "./canvas.js";

/** @import { Child } from "../core/dom.js" */

/** Arcs this long have room for a name. */
const NAMED_SLOTS = 900;

/**
 * @param {Int16Array} owners
 * @param {string[]} names
 * @param {Child} centre
 */
export function ring(owners, names, centre) {
  /** @param {number} slot */
  const angle = (slot) => 2 * Math.PI * (slot / SLOT_COUNT - 0.25);
  /** @param {HTMLCanvasElement} canvas */
  const draw = (canvas) => {
    const { context, width } = surface(canvas);
    const radius = 0.42 * width;
    context.translate(width / 2, width / 2);
    context.font = `600 11px ${getComputedStyle(canvas).fontFamily}`;
    Object.assign(context, {
      lineWidth: 0.15 * width,
      textAlign: "center",
      textBaseline: "middle",
      fillStyle: "#111827",
    });
    for (const { first, length, owner } of runs(owners)) {
      context.beginPath();
      context.arc(0, 0, radius, angle(first), angle(first + length + 4));
      context.strokeStyle = css(shardColour(owner));
      context.stroke();
      const middle = angle(first + length / 2);
      if (length < NAMED_SLOTS) continue;
      context.fillText(
        names[owner],
        radius * Math.cos(middle),
        radius * Math.sin(middle),
        0.14 * width,
      );
    }
  };
  return h(
    "div.ring",
    {},
    h("canvas", { draw, role: "img", "aria-label": "The hash ring" }),
    h("div.centre", {}, centre),
  );
}
