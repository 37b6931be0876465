// The event log.

import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { moment, sentence } from "../core/format.js";
import { set } from "../core/redraw.js";
import { pager } from "../widgets/controls.js";
import { card, empty, loaded, status, table } from "../widgets/parts.js";

/** @import { LogEvent } from "../core/model.js" */

/** @type {{trail: number[]}} */
const state = { trail: [] };
/** @type {Feed<{events: LogEvent[], next_before: number | null}>} */
const feed = new Feed(2000);

export function events() {
  const before = state.trail.length > 0 ? `&before=${state.trail.at(-1)}` : "";
  return card(
    "Changes and alerts",
    null,
    loaded(feed.read(`/events?limit=50${before}`), (page) => [
      page.events.length === 0
        ? empty("No events")
        : h("div.log", {}, table(["Time", "Event", "Details"], page.events.map(row))),
      pager(state.trail, page.next_before, (trail) => set(state, { trail })),
    ]),
  );
}

/** @param {LogEvent} event */
function row({ id, at_ms, kind, text }) {
  const good = /_(cleared|done)$/.test(kind) ? "ok" : "info";
  const tone = /_(raised|failed|refused|dropped|fenced)$/.test(kind) ? "warning" : good;
  const name = status(tone, sentence(kind.replaceAll("_", " ")));
  return {
    key: id,
    cells: [h("span.muted", {}, moment(at_ms)), name, h("div.prose", {}, sentence(text))],
  };
}
