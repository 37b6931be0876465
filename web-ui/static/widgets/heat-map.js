// Slots down, time across. Each cell shows the busiest slot of its band.

import { owners } from "../core/cluster.js";
import { heatScale, shardColour } from "../core/colours.js";
import { h } from "../core/dom.js";
import { clock } from "../core/format.js";
import { set } from "../core/redraw.js";
import { ARROWS, cellAt, clamp, outline, paintCells, surface, tooltipAt } from "./canvas.js";
import { heatLegend, shardName } from "./parts.js";

/** @import { Heatmap, Topology } from "../core/model.js" */

/** @type {{cursor: [number, number] | null}} */
const state = { cursor: null };

/**
 * @param {Heatmap} heat With one column at least.
 * @param {Topology} topology
 * @param {(rate: number) => string} format
 * @param {(slot: number) => void} zoom
 */
export function heatMap({ columns, first_slot, band_slots, step_secs }, topology, format, zoom) {
  const [wide, high] = [columns.length, columns[0].peaks.length];
  const peak = Math.max(...columns.map((column) => Math.max(...column.peaks)));
  const [colourOf, ownerOf] = [heatScale(peak, 40), owners(topology)];
  const cursor = state.cursor && [
    Math.min(state.cursor[0], wide - 1),
    Math.min(state.cursor[1], high - 1),
  ];
  const slot = cursor && columns[cursor[0]].slots[cursor[1]];

  /** @param {HTMLCanvasElement} canvas */
  const draw = (canvas) => {
    const target = surface(canvas);
    paintCells(target, wide, high, (column, band) => colourOf(columns[column].peaks[band]));
    if (!cursor) return;
    const [width, height] = [target.width / wide, target.height / high];
    target.context.rect(cursor[0] * width - 2, cursor[1] * height - 2, width + 4, height + 4);
    outline(target.context);
  };
  /** @param {HTMLCanvasElement} canvas */
  const drawOwners = (canvas) =>
    paintCells(surface(canvas), 1, high, (_, band) =>
      shardColour(ownerOf[first_slot + band * band_slots]),
    );
  /** @param {KeyboardEvent} event */
  const onkeydown = (event) => {
    const [arrow, [x, y]] = [ARROWS[event.key], state.cursor ?? [wide - 1, 0]];
    if (arrow)
      set(state, { cursor: [clamp(x + arrow[0], 0, wide - 1), clamp(y + arrow[1], 0, high - 1)] });
    else if (event.key === "Enter" && slot !== null) zoom(slot);
    else return;
    event.preventDefault();
  };

  const canvas = h("canvas", {
    tabindex: 0,
    role: "application",
    "aria-label": "Heat map. Arrow keys move; Enter zooms in.",
    draw,
    onkeydown,
    onpointermove: (/** @type {PointerEvent} */ event) =>
      set(state, { cursor: cellAt(event, wide, high) }),
    onpointerleave: () => set(state, { cursor: null }),
    onblur: () => set(state, { cursor: null }),
    onclick: (/** @type {MouseEvent} */ event) =>
      zoom(first_slot + cellAt(event, wide, high)[1] * band_slots),
  });
  const tooltip =
    cursor &&
    slot !== null &&
    h(
      "div.tooltip",
      { style: tooltipAt((cursor[0] + 0.5) / wide, cursor[1] / high) },
      h("strong", {}, `Slot ${slot}`),
      shardName(topology, topology.shards[ownerOf[slot]].id),
      h(
        "span",
        {},
        `${format(columns[cursor[0]].peaks[cursor[1]])} at ${clock(columns[cursor[0]].at_ms)}`,
      ),
    );
  const ticks = [0, 1, 2, 3, 4].map(
    (quarter) => first_slot + (quarter * high * band_slots) / 4 - Number(quarter === 4),
  );
  return h(
    "div.figure.heat-map",
    {},
    h(
      "div.scale",
      { "aria-hidden": "true" },
      ticks.map((tick) => h("span", {}, tick)),
    ),
    h("canvas.owners", { draw: drawOwners, title: "The shard that owns these slots now" }),
    h("div.stage", {}, canvas, h("div", { "aria-live": "polite" }, tooltip)),
    h(
      "div.span",
      {},
      h("span", {}, clock(columns[0].at_ms - 1000 * step_secs)),
      heatLegend(format(peak)),
      h("span", {}, clock(columns[wide - 1].at_ms)),
    ),
  );
}
