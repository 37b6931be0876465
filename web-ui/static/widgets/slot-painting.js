// Paints the 16384 slots, row by row.

import { runs } from "../core/cluster.js";
import { css, shardColour } from "../core/colours.js";
import { SLOT_COUNT } from "../core/model.js";
import { clamp, outline, paintCells, surface } from "./canvas.js";

/** @import { Rgb } from "../core/colours.js" */
/**
 * `targets` differs from `owners` where a slot has yet to move.
 * @typedef {{columns: number, names: string[], owners: Int16Array, targets: Int16Array, heat: boolean,
 *   colourOf: (slot: number) => Rgb, selection: [number, number] | null,
 *   marks: (number | null)[]}} Scene
 * @typedef {{context: CanvasRenderingContext2D, columns: number, wide: number, high: number}} Grid
 */

/** More ranges than this are a texture, which borders and labels would only hide. */
const MAX_OUTLINED_RANGES = 1500;

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Scene} scene
 */
export function paintSlots(canvas, scene) {
  const { columns, owners, targets, selection } = scene;
  const target = surface(canvas);
  const { context, width, height } = target;
  const rows = SLOT_COUNT / columns;
  const grid = { context, columns, wide: width / columns, high: height / rows };
  paintCells(target, columns, rows, (column, row) => {
    const slot = row * columns + column;
    const striped = targets[slot] !== owners[slot] && (column + row) % 4 < 2;
    return striped ? shardColour(targets[slot]) : scene.colourOf(slot);
  });

  const { backgroundColor: paper, color: ink } = getComputedStyle(canvas);
  paintGaps(grid, paper);

  const ranges = runs(owners);
  if (ranges.length <= MAX_OUTLINED_RANGES) {
    traceBorders(grid, (slot) => owners[slot]);
    Object.assign(context, {
      strokeStyle: scene.heat ? ink : paper,
      lineWidth: scene.heat ? 1 : 2,
    });
    context.stroke();
    for (const range of ranges) label(grid, range, scene.names[range.owner]);
  }
  if (selection) {
    traceBorders(grid, (slot) => Number(slot >= selection[0] && slot <= selection[1]));
    outline(context);
  }
  for (const slot of scene.marks.filter((slot) => slot !== null)) {
    context.beginPath();
    const [x, y] = [(slot % columns) + 0.5, Math.floor(slot / columns) + 0.5];
    context.arc(x * grid.wide, y * grid.high, 8, 0, 2 * Math.PI);
    outline(context);
  }
}

/**
 * Faint lines between blocks of cells, so that the map reads as slots and a range can be judged.
 * @param {Grid} grid
 * @param {string} colour
 */
function paintGaps({ context, columns, wide, high }, colour) {
  const rows = SLOT_COUNT / columns;
  Object.assign(context, { fillStyle: colour, globalAlpha: 0.22 });
  for (let column = 4; column < columns; column += 4) {
    context.fillRect(Math.round(column * wide), 0, 1, rows * high);
  }
  for (let row = rows / 32; row < rows; row += rows / 32) {
    context.fillRect(0, Math.round(row * high), columns * wide, 1);
  }
  context.globalAlpha = 1;
}

/**
 * Makes a path of the edges between cells of different groups.
 * @param {Grid} grid
 * @param {(slot: number) => number} group
 */
function traceBorders({ context, columns, wide, high }, group) {
  context.beginPath();
  for (let slot = 1; slot < SLOT_COUNT; slot += 1) {
    const [x, y] = [(slot % columns) * wide, Math.floor(slot / columns) * high];
    if (x > 0 && group(slot) !== group(slot - 1)) {
      context.moveTo(x, y);
      context.lineTo(x, y + high);
    }
    if (y > 0 && group(slot) !== group(slot - columns)) {
      context.moveTo(x, y);
      context.lineTo(x + wide, y);
    }
  }
}

/**
 * Names the owner of a range that is at least a row long. The labels of short ranges are
 * staggered, so that neighbours do not cover each other.
 * @param {Grid} grid
 * @param {{first: number, length: number, owner: number}} range
 * @param {string} name
 */
function label({ context, columns, wide, high }, { first, length, owner }, name) {
  if (length < columns) return;
  const across = (length / columns) * high > 24 ? 0 : (((owner * 3) % 8) + 0.5) / 8;
  const middle = first + Math.floor(length / 2) - columns / 2;
  const column = Math.floor(across * columns);
  const slot = middle + ((column - (middle % columns) + columns) % columns);

  context.font = `600 11px ${getComputedStyle(context.canvas).fontFamily}`;
  const text = name.length > 14 ? `${name.slice(0, 13)}…` : name;
  const width = context.measureText(text).width + 22;
  const x = clamp(column * wide - width / 2, 6, columns * wide - width - 6);
  const y = clamp((Math.floor(slot / columns) + 0.5) * high, 9, (SLOT_COUNT / columns) * high - 9);
  context.beginPath();
  context.roundRect(x, y - 8, width, 16, 4);
  context.fillStyle = "rgb(17 24 39 / 0.85)";
  context.fill();
  context.fillStyle = css(shardColour(owner));
  context.fillRect(x + 5, y - 4, 8, 8);
  Object.assign(context, { fillStyle: "#fff", textBaseline: "middle" });
  context.fillText(text, x + 17, y + 0.5);
}
