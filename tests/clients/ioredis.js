// ioredis with its default settings, as a plain or as a cluster client.

import assert from "node:assert/strict";
import { once } from "node:events";
import { Cluster, Redis } from "ioredis";
import { address, isCluster, rounds, strict } from "./rounds.js";

const connect = () => strict(isCluster ? new Cluster([address]) : new Redis(address));
const [client, news] = [connect(), connect()];
const keys = Array.from({ length: 40 }, (_, n) => `io:${n}`);
const all = (value) => keys.map(() => value);

client.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])" });
await news.subscribe("news");

for (const number of rounds()) {
  const text = String(number);
  assert.deepEqual(await Promise.all(keys.map((key) => client.incr(key))), all(number));
  const other = isCluster ? "{io}:other" : "other";
  const replies = await client.multi().incr("{io}:one").incr(other).exec();
  assert.deepEqual(replies.flat(), [null, number, null, number]);
  await client.hset("io:hash", { round: number });
  assert.deepEqual(await client.hgetall("io:hash"), { round: text });
  assert.equal(await client.add("io:script", 2), 2 * number);
  await client.rpush("io:queue", number);
  assert.deepEqual(await client.blpop("io:queue", 60), ["io:queue", text]);
  const [message] = await Promise.all([once(news, "message"), client.publish("news", text)]);
  assert.deepEqual(message, ["news", text]);
  if (!isCluster) {
    assert.deepEqual(await client.mget(keys), all(text));
  }
}
await Promise.all([client.quit(), news.quit()]);
