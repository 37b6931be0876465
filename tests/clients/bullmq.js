// A BullMQ queue and its worker, under a prefix with a hash tag.

import assert from "node:assert/strict";
import { setTimeout } from "node:timers/promises";
import { Queue, QueueEvents, Worker } from "bullmq";
import Redis from "ioredis";
import { address, rounds, strict } from "./rounds.js";

const options = { connection: address, prefix: "{bull}" };
const queue = strict(new Queue("doubling", options));
const events = strict(new QueueEvents("doubling", options));
let [added, run] = [0, 0];

async function double(job) {
  run += 1;
  return job.data.number * 2;
}

const worker = strict(new Worker("doubling", double, options));
await events.waitUntilReady();

// It is "ready" before it has begun to read, and would miss an early event on any Redis.
const probe = strict(new Redis(address));
while (!(await probe.client("LIST")).includes("cmd=xread")) await setTimeout(5);
await probe.quit();

for (const number of rounds()) {
  for (const manner of [{}, { priority: 2 }, { delay: 5 }]) {
    const job = await queue.add("double", { number }, manner);
    added += 1;
    assert.equal(await job.waitUntilFinished(events, 60_000), number * 2);
  }
}
assert.equal(run, added);
assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: added, failed: 0 });
await Promise.all([worker.close(), events.close(), queue.close()]);
