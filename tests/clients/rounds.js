// What the tests in tests/e2e/applications.rs expect of each JavaScript program here.

import { existsSync } from "node:fs";

export const address = { host: "127.0.0.1", port: Number(process.env.PORT) };
export const isCluster = process.argv[2] === "cluster";

/** Counts from 1 until a file named `stop` appears, and reports each finished round. */
export function* rounds() {
  for (let number = 1; !existsSync("stop"); number++) {
    yield number;
    console.log(`finished round ${number}`);
  }
}

/** The libraries reconnect in silence, which would hide a dropped connection. */
export function strict(client) {
  return client.on("error", (error) => {
    console.error(error);
    process.exit(1);
  });
}
