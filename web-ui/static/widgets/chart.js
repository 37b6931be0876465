// A figure with its recent history. Pointing at the line shows an earlier value.

import { h } from "../core/dom.js";
import { clock } from "../core/format.js";
import { set } from "../core/redraw.js";
import { cellAt } from "./canvas.js";

/** @import { Format } from "../core/format.js" */
/** @import { Point } from "../core/model.js" */
/**
 * The first line is the headline. A second is dashed.
 * @typedef {{title: string, format: Format, top?: number, note?: (point: Point) => string,
 *   lines: {label: string, value: (point: Point) => number | null}[]}} Chart
 */

const WIDTH = 1000;
const HEIGHT = 100;

/** Shared, so that all charts show the same moment. @type {{x: number | null}} */
const pointer = { x: null };

/**
 * @param {Chart} chart
 * @param {Point[]} points
 * @param {number} windowSecs
 */
export function chart({ title, format, lines, note, top: fixedTop }, points, windowSecs) {
  const end = points.at(-1)?.at_ms ?? Date.now();
  const start = Math.max(end - 1000 * windowSecs, Math.min(points[0]?.at_ms ?? 0, end - 30_000));
  /** @param {Point} point */
  const x = (point) => (WIDTH * (point.at_ms - start)) / (end - start);
  const values = lines.flatMap((line) => points.map((point) => line.value(point) ?? 0));
  const top = fixedTop ?? roundUp(Math.max(...values, 1));
  const pointed =
    pointer.x === null ? undefined : points.find((point) => x(point) >= (pointer.x ?? 0));
  const shown = pointed ?? points.at(-1);

  const paths = lines.map((line, at) => {
    const pieces = unbroken(points, line.value).map((piece) => ({
      line: piece
        .map((point) => `${x(point)},${HEIGHT * (1 - (line.value(point) ?? 0) / top)}`)
        .join("L"),
      floor: `V${HEIGHT}H${x(piece[0])}Z`,
    }));
    return [
      at === 0 &&
        h("path.area", { d: pieces.map(({ line, floor }) => `M${line}${floor}`).join("") }),
      h("path.line", {
        class: at > 0 && "second",
        d: pieces.map(({ line }) => `M${line}`).join(""),
      }),
    ];
  });
  const [first, second] = lines.map((line) => format(shown && line.value(shown)));
  return h(
    "section.card.chart",
    { "aria-label": title },
    h("header", {}, h("h2", {}, title), h("small", {}, pointed && clock(pointed.at_ms))),
    h(
      "p.headline",
      {},
      h("strong", {}, first),
      h("span", {}, lines[0].label),
      h(
        "span.aside",
        { class: second && "second" },
        second ? `${second} ${lines[1].label}` : shown && note?.(shown),
      ),
    ),
    h(
      "div.plot",
      {},
      h(
        "div.scale",
        { "aria-hidden": "true" },
        [top, top / 2, 0].map((value) => h("span", {}, value ? format(value) : "0")),
      ),
      h(
        "svg",
        {
          viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
          preserveAspectRatio: "none",
          role: "img",
          "aria-label": `${title} over time`,
          onpointermove: (/** @type {PointerEvent} */ event) =>
            set(pointer, { x: cellAt(event, WIDTH, 1)[0] }),
          onpointerleave: () => set(pointer, { x: null }),
        },
        h("path.grid", { d: [0, HEIGHT / 2, HEIGHT].map((y) => `M0,${y}H${WIDTH}`).join("") }),
        paths,
        pointed && h("path.cursor", { d: `M${x(pointed)},0V${HEIGHT}` }),
      ),
      h("div.span", {}, h("span", {}, clock(start)), h("span", {}, clock(end))),
    ),
  );
}

/** @param {number} value */
function roundUp(value) {
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 2, 3, 4, 6, 8, 10].find((step) => step * unit >= value) ?? 10);
}

/**
 * The stretches in which there is a value.
 * @param {Point[]} points
 * @param {(point: Point) => number | null} value
 */
function unbroken(points, value) {
  /** @type {Point[][]} */
  const pieces = [[]];
  for (const point of points) {
    if (value(point) === null) pieces.push([]);
    else pieces[pieces.length - 1].push(point);
  }
  return pieces.filter((piece) => piece.length > 0);
}
