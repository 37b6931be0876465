// Paints the 16384 slots. They run down each column and then across, so a range is a block.

import { runs } from "../core/cluster.js";
import { css, shardColour } from "../core/colours.js";
import { SLOT_COUNT } from "../core/model.js";
import { clamp, outline, paintCells, surface } from "./canvas.js";

/** @import { Rgb } from "../core/colours.js" */
/**
 * `targets` differs from `owners` where a slot has yet to move. With `heat`, the colours tell
 * an amount and not the owner.
 * @typedef {{rows: number, names: string[], owners: Int16Array, targets: Int16Array,
 *   heat: boolean, colourOf: (slot: number) => Rgb, selection: [number, number] | null,
 *   marks: (number | null)[]}} Scene
 * @typedef {{context: CanvasRenderingContext2D, rows: number, columns: number, wide: number,
 *   high: number}} Grid
 */

/** More ranges than this are a texture, which borders and labels would only hide. */
const MAX_OUTLINED_RANGES = 300;
const LABELLED_WIDTH = 10;
const LABEL_STEP = 22;

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Scene} scene
 */
export function paintSlots(canvas, scene) {
  const { rows, owners, targets, selection } = scene;
  const target = surface(canvas);
  const { context, width, height } = target;
  const columns = SLOT_COUNT / rows;
  const grid = { context, rows, columns, wide: width / columns, high: height / rows };
  const { backgroundColor: paper, color: ink } = getComputedStyle(canvas);
  paintCells(target, columns, rows, (column, row) => {
    const slot = column * rows + row;
    const striped = !scene.heat && targets[slot] !== owners[slot] && (column + row) % 4 < 2;
    return striped ? shardColour(targets[slot]) : scene.colourOf(slot);
  });
  if (!scene.heat) paintGaps(grid, paper);

  const ranges = runs(owners);
  if (ranges.length <= MAX_OUTLINED_RANGES) {
    traceBorders(grid, (slot) => owners[slot]);
    Object.assign(context, {
      strokeStyle: scene.heat ? ink : paper,
      lineWidth: scene.heat ? 0.4 : 1,
    });
    context.stroke();
    // Over heat, many labels would hide the very slots that one is looking for.
    if (!scene.heat || scene.names.length <= 12) paintLabels(grid, ranges, scene.names);
  }
  if (selection) {
    traceBorders(grid, (slot) => Number(slot >= selection[0] && slot <= selection[1]));
    outline(context);
  }
  for (const slot of scene.marks.filter((slot) => slot !== null)) {
    const [x, y] = corner(grid, slot);
    context.beginPath();
    context.arc(x + grid.wide / 2, y + grid.high / 2, 8, 0, 2 * Math.PI);
    outline(context);
  }
}

/** @type {(grid: Grid, slot: number) => [number, number]} */
const corner = ({ rows, wide, high }, slot) => [
  Math.floor(slot / rows) * wide,
  (slot % rows) * high,
];

/**
 * Faint lines, so that the map reads as cells and the size of a range can be judged.
 * @param {Grid} grid
 * @param {string} colour
 */
function paintGaps({ context, rows, columns, wide, high }, colour) {
  Object.assign(context, { fillStyle: colour, globalAlpha: 0.16 });
  for (let column = 4; column < columns; column += 4) {
    context.fillRect(Math.round(column * wide), 0, 1, rows * high);
  }
  for (let row = 4; row < rows; row += 4) {
    context.fillRect(0, Math.round(row * high), columns * wide, 1);
  }
  context.globalAlpha = 1;
}

/**
 * Makes a path of the edges between cells of different groups.
 * @param {Grid} grid
 * @param {(slot: number) => number} group
 */
function traceBorders(grid, group) {
  const { context, rows, wide, high } = grid;
  context.beginPath();
  for (let slot = 1; slot < SLOT_COUNT; slot += 1) {
    const [x, y] = corner(grid, slot);
    if (y > 0 && group(slot) !== group(slot - 1)) {
      context.moveTo(x, y);
      context.lineTo(x + wide, y);
    }
    if (x > 0 && group(slot) !== group(slot - rows)) {
      context.moveTo(x, y);
      context.lineTo(x, y + high);
    }
  }
}

/**
 * Names the owner of each range that is wide enough. A label takes the highest line with room.
 * @param {Grid} grid
 * @param {ReturnType<typeof runs>} ranges
 * @param {string[]} names
 */
function paintLabels({ context, rows, columns, wide, high }, ranges, names) {
  context.font = `600 11px ${getComputedStyle(context.canvas).fontFamily}`;
  context.textBaseline = "middle";
  const lineEnds = Array(Math.floor((rows * high) / LABEL_STEP) - 1).fill(0);
  for (const { first, length, owner } of ranges.filter(
    (range) => (range.length / rows) * wide >= LABELLED_WIDTH,
  )) {
    const text = names[owner].length > 14 ? `${names[owner].slice(0, 13)}…` : names[owner];
    const width = context.measureText(text).width + 22;
    const middle = ((first + length / 2) / rows) * wide;
    const x = clamp(middle - width / 2, 2, columns * wide - width - 2);
    const line = lineEnds.findIndex((end) => end < x);
    if (line < 0) continue;
    lineEnds[line] = x + width + 2;
    const y = 18 + line * LABEL_STEP;
    context.beginPath();
    context.roundRect(x, y - 8, width, 16, 4);
    context.fillStyle = "rgb(17 24 39 / 0.85)";
    context.fill();
    context.fillStyle = css(shardColour(owner));
    context.fillRect(x + 5, y - 4, 8, 8);
    context.fillStyle = "#fff";
    context.fillText(text, x + 17, y + 0.5);
  }
}
