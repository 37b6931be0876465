// The small parts that views are made of.

import { css, heatGradient, shardColour } from "../core/colours.js";
import { h } from "../core/dom.js";
import { sentence } from "../core/format.js";
import { icon } from "./icons.js";

/** @import { Child, View } from "../core/dom.js" */
/** @import { Reading } from "../core/feeds.js" */
/** @import { Topology } from "../core/model.js" */
/** @typedef {"ok" | "info" | "warning" | "critical"} Tone */

/** @type {(title: string, tools: Child, ...body: Child[]) => View} */
export const card = (title, tools, ...body) =>
  h(
    "section.card",
    { "aria-label": title },
    h("header", {}, h("h2", {}, title), h("div.tools", {}, tools)),
    ...body,
  );

/** @type {(tone: Tone, text: string) => View} */
export const status = (tone, text) => h("span.status", { class: tone }, icon(tone), text);

/** @type {(tone: Tone, text: string, ...more: Child[]) => View} */
export const notice = (tone, text, ...more) =>
  h("div.notice", { class: tone }, icon(tone), h("p", {}, sentence(text)), ...more);

/** @param {string | undefined} error */
export const failure = (error) => h("div", { role: "alert" }, error && notice("critical", error));

/** @type {(title: string, hint?: string) => View} */
export const empty = (title, hint) =>
  h("div.empty", {}, h("strong", {}, title), hint && h("p", {}, hint));

/**
 * @template T
 * @param {Reading<T>} reading
 * @param {(data: T) => Child} show
 * @returns {View}
 */
export function loaded({ data, error }, show) {
  if (data === undefined && !error) return h("div.empty.loading", { role: "status" }, "Loading…");
  const problem =
    error && notice("warning", data === undefined ? error : `Not up to date. ${sentence(error)}`);
  return h("div.loaded", {}, problem, data !== undefined && show(data));
}

/** @type {(topology: Topology, id: string) => View} */
export function shardName(topology, id) {
  const index = topology.shards.findIndex((shard) => shard.id === id);
  const style = { background: index < 0 ? "transparent" : css(shardColour(index)) };
  return h("span.shard", {}, h("span.swatch", { style }), id);
}

/** @type {(text: Child, part: number) => View} */
export const withBar = (text, part) =>
  h(
    "span.with-bar",
    {},
    h("span", {}, text),
    h("span.bar", {}, h("span", { style: { width: `${Math.min(100, 100 * part || 0)}%` } })),
  );

/** @param {string} peak */
export const heatLegend = (peak) =>
  h(
    "span.heat-legend",
    {},
    "0",
    h("span", { style: { background: heatGradient() } }),
    `${peak} (log scale)`,
  );

/**
 * @param {string[]} headings One that starts with `#` heads a column of numbers.
 * @param {{key: string | number, class?: string, cells: Child[]}[]} rows
 */
export function table(headings, rows) {
  /** @param {number} at */
  const align = (at) => (headings[at].startsWith("#") ? "number" : undefined);
  const head = headings.map((text, at) =>
    h("th", { scope: "col", class: align(at) }, text.replace("#", "")),
  );
  const body = rows.map(({ cells, ...props }) =>
    h(
      "tr",
      props,
      cells.map((cell, at) => h("td", { class: align(at) }, cell)),
    ),
  );
  return h(
    "div.scroll",
    { tabindex: 0 },
    h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)),
  );
}
