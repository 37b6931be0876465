// Photographs every view of a busy cluster: npm run screenshots -- SHARDS [FOLDER] [WARM_UP_SECONDS]

import { setTimeout as sleep } from "node:timers/promises";
import { Cluster } from "./cluster.js";
import { Redis, keepBusy, times } from "./redis.js";

const [shards = 3, folder = "../target/screenshots", warmUpSecs = 60] = process.argv.slice(2);
const KEYS = 60_000;
const PAGES = ["overview", "slots", "traffic", "migrations", "strategies", "events", "settings"];
const LOOKS = {
  light: { colorScheme: "light" },
  dark: { colorScheme: "dark" },
  narrow: { colorScheme: "light", viewport: { width: 390, height: 800 } },
};

/** Zipf reads, a few of them misses, and some writes. */
function request() {
  const key = `product:${Math.floor((1.5 * KEYS) ** Math.random())}`;
  return Math.random() < 0.1 ? ["INCR", `views:${key}`] : ["GET", key];
}

async function photograph(cluster, look) {
  const page = await cluster.open(LOOKS[look]);
  const shoot = async (name, fullPage) => {
    await sleep(1200);
    await page.getByText("Loading…").first().waitFor({ state: "detached" });
    await page.screenshot({ path: `${folder}/${shards}-${look}-${name}.png`, fullPage });
  };
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  for (const name of PAGES) {
    await page.goto(`${cluster.url}/#/${name}`);
    await shoot(name, true);
  }
  await page.goto(`${cluster.url}/#/slots`);
  await press("Load");
  await page.getByRole("application").hover();
  await shoot("slots-by-load");
  await page.goto(`${cluster.url}/#/overview`);
  for (const name of ["Add shard", "Rebalance", "Manage s1"]) {
    await press(name);
    await shoot(name.toLowerCase().replace(" ", "-"));
    await page.keyboard.press("Escape");
  }
  await page.close();
}

const cluster = await Cluster.start(Number(shards));
try {
  const redis = new Redis(cluster.port);
  await redis.send(times(KEYS, (n) => ["SET", `product:${n}`, "x".repeat(50 + (n % 400))]));
  redis.close();
  const tide = (round) => Math.round(250 + 60 * Math.sin(round / 130));
  const stop = keepBusy(cluster.port, (redis, round) => redis.send(times(tide(round), request)));
  const address = async () => `127.0.0.1:${await cluster.redis()}`;
  await cluster.api("POST", "/shards/s1/replicas", { address: await address() });
  await sleep(1000 * warmUpSecs);
  await cluster.api("POST", "/shards", { primary: await address() });
  await cluster.api("POST", "/rebalance", { max_keys_per_sec: Math.ceil(KEYS / shards / 180) });
  await sleep(10_000);
  for (const look of Object.keys(LOOKS)) await photograph(cluster, look);
  await stop();
  cluster.complaints.forEach((complaint) => console.error(complaint));
} finally {
  await cluster.stop();
}
