// node-redis with its default settings, as a plain or as a cluster client.

import assert from "node:assert/strict";
import { createClient, createCluster } from "redis";
import { address, isCluster, rounds, strict } from "./rounds.js";

const node = { socket: address };
const client = strict(isCluster ? createCluster({ rootNodes: [node] }) : createClient(node));
const news = strict(client.duplicate());
const keys = Array.from({ length: 40 }, (_, n) => `node:${n}`);
const all = (value) => keys.map(() => value);

let onMessage;
await Promise.all([client.connect(), news.connect()]);
await news.subscribe("news", (text) => onMessage(text));

for (const number of rounds()) {
  const text = String(number);
  assert.deepEqual(await Promise.all(keys.map((key) => client.incr(key))), all(number));
  await client.hSet("node:hash", { round: number });
  assert.deepEqual({ ...(await client.hGetAll("node:hash")) }, { round: text });
  const script = "return redis.call('INCRBY', KEYS[1], ARGV[1])";
  assert.equal(await client.eval(script, { keys: ["node:script"], arguments: ["2"] }), 2 * number);
  await client.rPush("node:queue", text);
  assert.deepEqual(await client.blPop("node:queue", 60), { key: "node:queue", element: text });
  const message = new Promise((resolve) => (onMessage = resolve));
  await client.publish("news", text);
  assert.equal(await message, text);
  const other = isCluster ? "{node}:other" : "other";
  assert.deepEqual(await client.multi().incr("{node}:one").incr(other).exec(), [number, number]);
  if (!isCluster) {
    assert.deepEqual(await client.mGet(keys), all(text));
  }
}
await Promise.all([client.close(), news.close()]);
