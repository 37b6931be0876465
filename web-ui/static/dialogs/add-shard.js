// Adds a shard, and goes straight on to the plan that would fill it.

import { Action } from "../core/action.js";
import { call } from "../core/api.js";
import { h } from "../core/dom.js";
import { field, input } from "../widgets/controls.js";
import { footer, openDialog } from "./dialog.js";
import { openRebalance } from "./rebalance.js";

export function openAddShard() {
  const action = new Action();
  const onsubmit = action.submit(async ({ primary, id, weight, zone }) => {
    const request = {
      primary,
      id: id || undefined,
      weight: Number(weight),
      zone: zone || undefined,
    };
    const shard = await call("POST", "/shards", request);
    openRebalance({ intro: `Shard ${shard.id} was added, and has no slots until you rebalance.` });
  });
  const body = () =>
    h(
      "form",
      { onsubmit },
      field(
        "Server",
        input({ name: "primary", required: true, placeholder: "host:port" }),
        "An empty, standalone Redis or Valkey. With a password: redis://:password@host:port",
      ),
      h(
        "div.fields",
        {},
        field("Name", input({ name: "id", placeholder: "Automatic", maxlength: 64 })),
        field(
          "Weight",
          input({ name: "weight", type: "number", min: 1, max: 1000, value: 1, required: true }),
        ),
        field("Zone", input({ name: "zone", placeholder: "None", maxlength: 64 })),
      ),
      footer(action, "Add shard"),
    );
  openDialog({ title: "Add a shard", body });
}
