// Line icons on a grid of 20 by 20.

import { h } from "../core/dom.js";

const CIRCLE = "M10 2.5a7.5 7.5 0 1 0 0 15 7.5 7.5 0 0 0 0-15";

const PATHS = {
  ok: `${CIRCLE}M6.8 10.2l2.2 2.2 4.2-4.6`,
  warning: "M10 3l7.8 13.5H2.2zM10 8.2v3.6M10 14.1v.1",
  critical: "M7 2.5h6L17.5 7v6L13 17.5H7L2.5 13V7zM7.5 7.5l5 5M12.5 7.5l-5 5",
  info: `${CIRCLE}M10 9.3v4.2M10 6.5v.1`,
  overview: "M2.5 10.5h3.2l2.3-6 4 11 2.3-5h3.2",
  slots: "M3 3h5.5v5.5H3zM11.5 3H17v5.5h-5.5zM3 11.5h5.5V17H3zM11.5 11.5H17V17h-5.5z",
  traffic:
    "M10 2.5c.5 3.5 5 5 5 10a5 5 0 0 1-10 0c0-2 1-3.3 2-4.3.3 1.2.9 1.8 1.6 2C8.3 7.5 8.5 4.5 10 2.5z",
  migrations: "M3 6.5h13M13 3.5l3 3-3 3M17 13.5H4M7 10.5l-3 3 3 3",
  strategies: `${CIRCLE}M10 2.5V10l5.5 5M10 10l-7 2.5`,
  events: "M7 5h10M7 10h10M7 15h10M3.2 5h.1M3.2 10h.1M3.2 15h.1",
  settings: "M3 6h14M3 14h14M7.5 3.5v5M12.5 11.5v5",
  theme: "M16.5 11.8A7 7 0 0 1 8.2 3.5a7 7 0 1 0 8.3 8.3z",
  close: "M5 5l10 10M15 5L5 15",
};

/** @typedef {keyof typeof PATHS} IconName */

/** @param {IconName} name */
export function icon(name) {
  return h(
    "svg.icon",
    { viewBox: "0 0 20 20", "aria-hidden": "true" },
    h("path", { d: PATHS[name] }),
  );
}
