// A replica's link and lag, in a few words.

import { micros, sentence } from "../core/format.js";
import { status } from "./parts.js";

/** @param {import("../core/model.js").Replica} replica */
export function replicaStatus({ link, lag_ms }) {
  if (link === "up") return status("ok", lag_ms ? `Lag ${micros(1000 * lag_ms)}` : "No lag");
  return status(link === "syncing" ? "info" : "warning", sentence(link));
}
