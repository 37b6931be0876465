// Colours for shards and for heat, and the choice of light or dark.

import { redraw } from "./redraw.js";

/** @typedef {[number, number, number]} Rgb */

const THEME = "slotwise-theme";

/** @type {Rgb[]} */
const SHARDS = [
  [79, 125, 243], [31, 181, 163], [240, 160, 48], [164, 112, 230], [232, 102, 138],
  [110, 180, 72], [58, 176, 226], [206, 122, 74], [132, 144, 172], [200, 184, 56],
]; // prettier-ignore

/** @type {Record<"light" | "dark", Rgb[]>} Lightness runs one way, so no hue needs telling apart. */
const HEAT = {
  light: [[240, 243, 249], [253, 220, 150], [246, 143, 72], [204, 51, 84], [84, 16, 104]],
  dark: [[24, 29, 43], [74, 34, 118], [184, 55, 112], [248, 138, 70], [252, 244, 178]],
}; // prettier-ignore

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
prefersDark.addEventListener("change", redraw);

/** @returns {"light" | "dark"} */
export function theme() {
  const chosen = localStorage.getItem(THEME) ?? (prefersDark.matches ? "dark" : "light");
  return chosen === "dark" ? "dark" : "light";
}

export function switchTheme() {
  localStorage.setItem(THEME, theme() === "dark" ? "light" : "dark");
  redraw();
}

/** @type {(from: Rgb, to: Rgb, part: number) => Rgb} */
export function mix(from, to, part) {
  /** @param {number} at */
  const channel = (at) => Math.round(from[at] + (to[at] - from[at]) * part);
  return [channel(0), channel(1), channel(2)];
}

/** @param {Rgb} colour */
export const css = (colour) => `rgb(${colour.join(" ")})`;

/**
 * Past the tenth shard the colours come round again, lighter or darker.
 * @param {number} index
 */
export function shardColour(index) {
  const shade = [0, 0.4, -0.3, 0.2, -0.15, 0.65, -0.5][Math.floor(index / SHARDS.length) % 7];
  return mix(
    SHARDS[index % SHARDS.length],
    shade > 0 ? [255, 255, 255] : [0, 0, 0],
    Math.abs(shade),
  );
}

/**
 * A logarithmic scale, on which a quiet slot still shows beside a very hot one.
 * @param {number} peak
 * @param {number} span A value this many times below the peak is just visible.
 * @returns {(value: number) => Rgb}
 */
export function heatScale(peak, span) {
  const stops = HEAT[theme()];
  return (value) => {
    const level = peak > 0 ? Math.log1p((span * value) / peak) / Math.log1p(span) : 0;
    const place = Math.min(level, 0.9999) * (stops.length - 1);
    return mix(stops[Math.floor(place)], stops[Math.floor(place) + 1], place % 1);
  };
}

export const heatGradient = () => `linear-gradient(to right, ${HEAT[theme()].map(css).join(",")})`;
