// The slot map, with a key finder and a form that moves the selection.

import { owners, unfinishedMigrations } from "../core/cluster.js";
import { heatScale, mix, shardColour } from "../core/colours.js";
import { h } from "../core/dom.js";
import { Feed } from "../core/feeds.js";
import { bytes, count, counted, short } from "../core/format.js";
import { SLOT_COUNT } from "../core/model.js";
import { set } from "../core/redraw.js";
import { openMove } from "../dialogs/move.js";
import {
  button,
  field,
  input,
  segments,
  select,
  submitButton,
  valueOf,
} from "../widgets/controls.js";
import { migrationCard } from "../widgets/migration.js";
import { card, failure, heatLegend, shardName } from "../widgets/parts.js";
import { slotMap } from "../widgets/slot-map.js";

/** @import { KeyLocation, SlotLoad, Topology } from "../core/model.js" */

const state = {
  mode: "owner",
  key: "",
  /** The shard that is picked out from the others. */
  lit: "",
  /** @type {[number, number] | null} */
  selection: null,
};
/** @type {Feed<SlotLoad>} */
const loadFeed = new Feed(3000);
/** @type {Feed<KeyLocation>} */
const locationFeed = new Feed(1000);

/** @param {Topology} topology */
export function slots(topology) {
  const migrations = unfinishedMigrations();
  const names = topology.shards.map((shard) => shard.id);
  const now = owners(topology);
  const targets = owners(
    topology,
    migrations.flatMap((migration) => migration.moves),
  );
  const load = loadFeed.read("/load/slots").data;
  const found = state.key
    ? locationFeed.read(`/locate?key=${encodeURIComponent(state.key.toWellFormed())}`)
    : undefined;

  const values = { load: load?.requests_per_sec, size: load?.bytes }[state.mode];
  const peak = Math.max(0, ...(values ?? []));
  const [heat, colours, lit] = [
    heatScale(peak, state.mode === "load" ? 300 : 3),
    names.map((_, at) => shardColour(at)),
    names.indexOf(state.lit),
  ];
  /** @param {number} slot */
  const colourOf = (slot) => {
    const colour = values ? heat(values[slot]) : colours[now[slot]];
    return lit >= 0 && now[slot] !== lit ? mix(colour, [128, 132, 144], 0.88) : colour;
  };
  /** @param {number} slot */
  const describe = (slot) => [
    h("strong", {}, `Slot ${slot}`),
    h(
      "span",
      {},
      shardName(topology, names[now[slot]]),
      targets[slot] !== now[slot] && `, moving to ${names[targets[slot]]}`,
    ),
    h("span", {}, `${short(load?.requests_per_sec[slot])} requests/s`),
    h("span", {}, `${count(load?.keys[slot])} keys, ${bytes(load?.bytes[slot])}`),
  ];
  const scene = {
    names,
    owners: now,
    targets,
    colourOf,
    heat: values !== undefined,
    selection: state.selection,
    marks: [found?.data?.slot ?? null],
  };
  const modes = segments(
    "Colour by",
    [
      ["owner", "Owner"],
      ["load", "Load"],
      ["size", "Size"],
    ],
    state.mode,
    (mode) => set(state, { mode }),
  );

  return [
    card(
      "All 16,384 slots",
      modes,
      slotMap(scene, describe, (selection) => set(state, { selection })),
      h(
        "div.row",
        {},
        h(
          "small",
          {},
          migrations.length > 0 && !values
            ? "Striped slots have yet to move."
            : "Slots run down each column. Drag across the map to select some.",
        ),
        values && heatLegend(state.mode === "load" ? `${short(peak)} requests/s` : bytes(peak)),
      ),
      legend(topology),
    ),
    h("div.stack", {}, migrations.map(migrationCard)),
    h("div.columns", {}, finder(topology, found), mover(topology, now, load)),
  ];
}

/** @param {Topology} topology */
function legend(topology) {
  const entries = topology.shards.map(({ id, slot_count }) =>
    button(
      [shardName(topology, id), h("small", {}, count(slot_count))],
      () => set(state, { lit: state.lit === id ? "" : id }),
      {
        key: id,
        class: "small",
        title: `Pick out ${id}`,
        "aria-pressed": String(state.lit === id),
      },
    ),
  );
  return h("div.legend", {}, entries);
}

/**
 * @param {Topology} topology
 * @param {import("../core/feeds.js").Reading<KeyLocation>} [found]
 */
function finder(topology, found) {
  const oninput = (/** @type {Event} */ event) => set(state, { key: valueOf(event) });
  const place = found?.error ? undefined : found?.data;
  return card(
    "Find a key",
    null,
    field("Key", input({ type: "search", placeholder: "user:42", value: state.key, oninput })),
    h(
      "p",
      { role: "status" },
      place
        ? [
            h("strong", {}, `Slot ${place.slot}`),
            " on ",
            shardName(topology, place.shard),
            " at ",
            h("code", {}, place.primary),
            place.hash_tag !== null && `, by its hash tag {${place.hash_tag}}`,
          ]
        : h("span.muted", {}, "The key need not exist."),
    ),
    failure(found?.error),
  );
}

/**
 * @param {Topology} topology
 * @param {Int16Array} now
 * @param {SlotLoad} [load]
 */
function mover(topology, now, load) {
  const { selection } = state;
  /** @param {number} [staying] The index of a shard whose slots do not count. */
  const summary = (staying) => {
    const [first, last] = state.selection ?? [0, -1];
    const chosen = Array.from({ length: last - first + 1 }, (_, at) => first + at).filter(
      (slot) => now[slot] !== staying,
    );
    /** @param {number[]} [values] */
    const sum = (values) => values && chosen.reduce((total, slot) => total + values[slot], 0);
    return `${counted(chosen.length, "slot")}, with about ${short(sum(load?.keys))} keys and ${bytes(sum(load?.bytes))}`;
  };
  /** @param {Event} event */
  const oninput = (event) => {
    const inputs = /** @type {HTMLElement} */ (event.currentTarget).querySelectorAll("input");
    const [first, last] = [...inputs].map((one) => (one.validity.valid ? one.valueAsNumber : NaN));
    set(state, { selection: first <= last ? [first, last] : null });
  };
  /** @param {SubmitEvent} event */
  const onsubmit = (event) => {
    event.preventDefault();
    const to = String(new FormData(/** @type {HTMLFormElement} */ (event.target)).get("to"));
    if (state.selection)
      openMove(state.selection, to, summary(topology.shards.findIndex((shard) => shard.id === to)));
  };
  /** @param {number} end */
  const bound = (end) =>
    input({
      type: "number",
      min: 0,
      max: SLOT_COUNT - 1,
      required: true,
      draw: (/** @type {HTMLInputElement} */ element) => {
        if (selection && element !== document.activeElement) element.value = String(selection[end]);
      },
    });
  return card(
    "Move slots",
    null,
    h(
      "form.inline",
      { oninput, onsubmit },
      field("First slot", bound(0)),
      field("Last slot", bound(1)),
      field(
        "To shard",
        select(
          topology.shards.map((shard) => shard.id),
          "",
          { name: "to" },
        ),
      ),
      submitButton("Move…", { disabled: !selection }),
    ),
    h(
      "p",
      { role: "status" },
      selection
        ? `${summary()}.`
        : h("span.muted", {}, "Select slots on the map, or type a range."),
    ),
  );
}
