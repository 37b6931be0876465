// What surrounds every page: navigation, the main actions, and the state of our contact.

import { hasToken, setToken } from "../core/api.js";
import { isStale, readTopology, unfinishedMigrations } from "../core/cluster.js";
import { switchTheme, theme } from "../core/colours.js";
import { h } from "../core/dom.js";
import { clock, sentence } from "../core/format.js";
import { openAddShard } from "../dialogs/add-shard.js";
import { dialogView } from "../dialogs/dialog.js";
import { openRebalance } from "../dialogs/rebalance.js";
import { button } from "../widgets/controls.js";
import { icon } from "../widgets/icons.js";
import { loaded, notice, status } from "../widgets/parts.js";
import { events } from "./events.js";
import { verdict } from "./health.js";
import { migrations } from "./migrations.js";
import { overview } from "./overview.js";
import { settings } from "./settings.js";
import { slots } from "./slots.js";
import { strategies } from "./strategies.js";
import { traffic } from "./traffic.js";

const PAGES = { overview, slots, traffic, migrations, strategies, events, settings };
const NAMES = /** @type {(keyof typeof PAGES)[]} */ (Object.keys(PAGES));

export function frame() {
  const page = NAMES.find((name) => location.hash === `#/${name}`) ?? "overview";
  const reading = readTopology();
  const { data: topology, error, receivedAt } = reading;
  const stale = isStale();
  const health = topology && status(...verdict(topology));
  const staleText = `${error ?? "Contact with the control plane is lost"}`.replace(/\.$/, "");
  document.title = `${sentence(page)} · Slotwise`;

  return h(
    "div.frame",
    { key: "frame" },
    sidebar(page),
    h(
      "main",
      { class: stale && "stale" },
      h(
        "header.top",
        {},
        h("h1", {}, sentence(page)),
        page !== "overview" && health && h("a.pill", { href: "#/overview" }, health),
        h(
          "div.tools",
          {},
          button("Add shard", openAddShard, { disabled: !topology }),
          button("Rebalance", () => openRebalance(), { class: "primary", disabled: !topology }),
        ),
      ),
      h(
        "div",
        { role: "alert" },
        stale &&
          notice("warning", `${staleText}. These figures are stale, from ${clock(receivedAt)}.`),
      ),
      h("div.page", { key: page }, topology ? PAGES[page](topology) : loaded(reading, () => null)),
    ),
    topology && dialogView(topology),
  );
}

/** @param {string} page */
function sidebar(page) {
  const moving = unfinishedMigrations().length;
  const links = NAMES.map((name) =>
    h(
      "a",
      { href: `#/${name}`, "aria-current": name === page && "page" },
      icon(name),
      sentence(name),
      name === "migrations" && moving > 0 && h("span.count", {}, moving),
    ),
  );
  const signOut = () => {
    setToken(null);
    location.reload();
  };
  return h(
    "aside",
    {},
    h("a.brand", { href: "#/overview" }, h("img", { src: "logo.svg", alt: "" }), "Slotwise"),
    h("nav", { "aria-label": "Pages" }, links),
    h(
      "div.foot",
      {},
      button([icon("theme"), theme() === "dark" ? "Light theme" : "Dark theme"], switchTheme, {
        class: "quiet",
      }),
      hasToken() && button([icon("close"), "Sign out"], signOut, { class: "quiet" }),
    ),
  );
}
