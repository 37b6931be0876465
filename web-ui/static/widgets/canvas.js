// What the slot map and the heat map share: a sharp canvas, cells, and a pointer over them.

/** @import { Rgb } from "../core/colours.js" */

/**
 * Clears the canvas. The context draws in CSS pixels.
 * @param {HTMLCanvasElement} canvas
 */
export function surface(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  context.scale(devicePixelRatio, devicePixelRatio);
  return { context, width, height };
}

/**
 * Fills the surface with a grid.
 * @param {ReturnType<typeof surface>} target
 * @param {number} columns
 * @param {number} rows
 * @param {(column: number, row: number) => Rgb} colourOf
 */
export function paintCells({ context, width, height }, columns, rows, colourOf) {
  const image = new ImageData(columns, rows);
  image.data.fill(255);
  for (let cell = 0; cell < columns * rows; cell += 1) {
    image.data.set(colourOf(cell % columns, Math.floor(cell / columns)), 4 * cell);
  }
  const small = new OffscreenCanvas(columns, rows);
  small.getContext("2d")?.putImageData(image, 0, 0);
  context.imageSmoothingEnabled = false;
  context.drawImage(small, 0, 0, width, height);
}

/**
 * Strokes the present path so that it shows on any colour.
 * @param {CanvasRenderingContext2D} context
 */
export function outline(context) {
  Object.assign(context, { strokeStyle: "#fff", lineWidth: 4 });
  context.stroke();
  Object.assign(context, { strokeStyle: "#111827", lineWidth: 2 });
  context.stroke();
}

/** @type {(value: number, least: number, most: number) => number} */
export const clamp = (value, least, most) => Math.max(least, Math.min(most, value));

/**
 * The column and row under the pointer.
 * @type {(event: MouseEvent, columns: number, rows: number) => [number, number]}
 */
export function cellAt(event, columns, rows) {
  const box = /** @type {Element} */ (event.currentTarget).getBoundingClientRect();
  const column = Math.floor((columns * (event.clientX - box.left)) / box.width);
  const row = Math.floor((rows * (event.clientY - box.top)) / box.height);
  return [clamp(column, 0, columns - 1), clamp(row, 0, rows - 1)];
}

/** @type {Record<string, [number, number] | undefined>} */
export const ARROWS = {
  ArrowLeft: [-1, 0],
  ArrowRight: [1, 0],
  ArrowUp: [0, -1],
  ArrowDown: [0, 1],
};

/**
 * Where a tooltip goes for a point given in fractions of the figure: towards the middle.
 * @type {(x: number, y: number) => Record<string, string>}
 */
export const tooltipAt = (x, y) => ({
  left: `${100 * x}%`,
  top: `${100 * y}%`,
  translate: `${x > 0.5 ? "calc(-100% - 12px)" : "12px"} ${y > 0.5 ? "calc(-100% - 12px)" : "12px"}`,
});
