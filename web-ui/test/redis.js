// Just enough of a Redis client to make traffic: no reply may be an array or hold a line break.

import { connect } from "node:net";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

export class Redis {
  #socket;
  #lines;

  constructor(port) {
    this.#socket = connect(port, "127.0.0.1");
    const lines = createInterface({ input: this.#socket, crlfDelay: Infinity });
    this.#lines = lines[Symbol.asyncIterator]();
  }

  /** Words are sent as Latin-1, so that they can hold any byte. Rejects on an error reply. */
  async send(commands) {
    const bulk = (word) => `$${String(word).length}\r\n${word}\r\n`;
    const frames = commands.map((words) => `*${words.length}\r\n${words.map(bulk).join("")}`);
    this.#socket.write(frames.join(""), "latin1");
    const replies = [];
    while (replies.length < commands.length) replies.push(await this.#reply());
    return replies;
  }

  async #reply() {
    const { value: line } = await this.#lines.next();
    if (line === undefined || line.startsWith("-")) throw new Error(line ?? "connection closed");
    if (line === "$-1") return null;
    return line.startsWith("$") ? (await this.#lines.next()).value : line.slice(1);
  }

  close() {
    this.#socket.destroy();
  }
}

/** Calls `step` again and again. The result stops it, and rejects if a step failed. */
export function keepBusy(port, step) {
  const redis = new Redis(port);
  let stopped = false;
  const work = (async () => {
    for (let round = 1; !stopped; round += 1) {
      await step(redis, round);
      await sleep(50);
    }
  })().finally(() => redis.close());
  work.catch(() => {});
  return () => {
    stopped = true;
    return work;
  };
}

export const times = (count, make) => Array.from({ length: count }, (_, at) => make(at));
