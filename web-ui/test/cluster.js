// Real Redis servers, `slotwise serve` in front of them, and Chromium, all on loopback.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { chromium } from "playwright-core";
import { Redis } from "./redis.js";

const SLOTWISE =
  process.env.SLOTWISE_BIN ?? join(import.meta.dirname, "../../target/debug/slotwise");
/** The limit of every wait. Only a failing test reaches it. */
export const PATIENCE_MS = 60_000;

export async function until(what, holds) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await holds())) {
    if (Date.now() > deadline) throw new Error(`waited in vain for ${what}`);
    await sleep(50);
  }
}

const isFree = (port) =>
  new Promise((resolve) => {
    const server = createServer().on("error", () => resolve(false));
    server.listen(port, "127.0.0.1", () => server.close(() => resolve(true)));
  });

/** The first of some consecutive ports, below those that the other tests and the kernel use. */
async function freePorts(count) {
  for (;;) {
    const first = 20_000 + Math.floor(Math.random() * 9000);
    const ports = Array.from({ length: count }, (_, at) => first + at);
    if ((await Promise.all(ports.map(isFree))).every(Boolean)) return first;
  }
}

export class Cluster {
  #dir = mkdtempSync(join(tmpdir(), "slotwise-dashboard-"));
  #children = new Map();
  #words = new Map();
  /** What the pages logged as errors, failed to run, or fetched from elsewhere. */
  complaints = [];

  static async start(shards, token) {
    const cluster = new Cluster();
    const port = await freePorts(2 * shards + 16);
    Object.assign(cluster, { token, port, url: `http://127.0.0.1:${port + 1}` });
    cluster.nextPort = port + shards + 8;
    cluster.backends = [];
    while (cluster.backends.length < shards) cluster.backends.push(await cluster.redis());
    const flags = cluster.backends.map((backend) => `--backend=127.0.0.1:${backend}`);
    if (token) flags.push(`--admin-token=${token}`);
    const ports = [`--listen=${port}`, `--http=${port + 1}`, `--cluster-listen=${port + 2}`];
    await cluster.run(port, [SLOTWISE, "serve", "--log-level=error", ...ports, ...flags]);
    return cluster;
  }

  /** Starts an empty server, and returns its port. */
  async redis() {
    const port = this.nextPort++;
    const flags = ["--bind", "127.0.0.1", "--save", "", "--repl-diskless-sync-delay", "0"];
    await this.run(port, ["redis-server", "--port", port, "--dbfilename", `${port}.rdb`, ...flags]);
    return port;
  }

  /** Without `words`, starts again what last ran on this port. */
  async run(port, words = this.#words.get(port)) {
    // The child dies with this process, however that ends.
    const options = { cwd: this.#dir, stdio: ["ignore", "ignore", "inherit"] };
    this.#children.set(port, spawn("setpriv", ["--pdeathsig", "KILL", ...words], options));
    this.#words.set(port, words);
    const answers = async () => {
      const redis = new Redis(port);
      const [reply] = await redis.send([["PING"]]).catch(() => []);
      redis.close();
      return reply === "PONG";
    };
    await until(`port ${port}`, answers);
  }

  async kill(port) {
    const child = this.#children.get(port);
    if (child.kill("SIGKILL")) await once(child, "exit");
  }

  async api(method, path, body) {
    const headers = this.token ? { authorization: `Bearer ${this.token}` } : {};
    const request = { method, headers, body: JSON.stringify(body) };
    const response = await fetch(`${this.url}/api/v1${path}`, request);
    if (!response.ok) throw new Error(`${method} ${path}: ${await response.text()}`);
    return response.json();
  }

  async open(options = {}) {
    const executablePath = execFileSync("which", [process.env.CHROMIUM ?? "chromium"], {
      encoding: "utf8",
    }).trim();
    this.browser ??= await chromium.launch({ executablePath, args: ["--no-proxy-server"] });
    const page = await this.browser.newPage({ viewport: { width: 1360, height: 900 }, ...options });
    page.setDefaultTimeout(PATIENCE_MS);
    page.on("pageerror", (error) => this.complaints.push(error.stack));
    page.on("console", (message) => {
      // Refusals by the API are logged too, and the tests provoke some.
      const refusal = message.location().url.includes("/api/v1/");
      if (message.type() === "error" && !refusal) this.complaints.push(message.text());
    });
    page.on("request", (request) => {
      if (!request.url().startsWith(`${this.url}/`)) this.complaints.push(request.url());
    });
    await page.goto(this.url);
    return page;
  }

  async stop() {
    await this.browser?.close();
    await Promise.all([...this.#children.keys()].map((port) => this.kill(port)));
    rmSync(this.#dir, { recursive: true });
  }
}
