// The dashboard in Chromium, used as an operator would use it.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Cluster, until } from "./cluster.js";
import { Redis, keepBusy, times } from "./redis.js";

/** A test with its own cluster, in which the page must log no error and fetch nothing foreign. */
function scenario(name, { shards, token }, body) {
  test(name, async (context) => {
    const cluster = await Cluster.start(shards, token);
    context.after(() => cluster.stop());
    await body(cluster, await cluster.open());
    assert.deepEqual(cluster.complaints, []);
  });
}

const press = (scope, name) => scope.getByRole("button", { name, exact: true }).click();
const visit = (page, name) => page.getByRole("navigation").getByRole("link", { name }).click();
const see = (scope, text) => scope.getByText(text).first().waitFor();
const region = (page, name) => page.getByRole("region", { name, exact: true });

async function slotCounts(cluster) {
  return (await cluster.api("GET", "/topology")).shards.map((shard) => shard.slot_count);
}

async function fill(cluster, count) {
  const redis = new Redis(cluster.port);
  await redis.send(times(count, (n) => ["SET", `key:${n}`, n]));
  redis.close();
}

scenario("a shard is added and rebalanced under traffic", { shards: 3 }, async (cluster, page) => {
  await fill(cluster, 4000);
  const stop = keepBusy(cluster.port, async (redis, round) => {
    const counts = await redis.send(times(200, (n) => ["INCR", `counter:${n}`]));
    assert.deepEqual(new Set(counts), new Set([String(round)]));
  });
  await see(page, "3 of 3 shards up");

  await press(page, "Add shard");
  const dialog = page.getByRole("dialog");
  await dialog.getByLabel("Server").fill(`127.0.0.1:${cluster.backends[0]}`);
  await press(dialog, "Add shard");
  await see(dialog.getByRole("alert"), "s1");
  await dialog.getByLabel("Server").fill(`127.0.0.1:${await cluster.redis()}`);
  await press(dialog, "Add shard");
  await see(dialog, "Moves 4,096 slots");
  assert.deepEqual(await slotCounts(cluster), [5461, 5462, 5461, 0]);
  await dialog.getByLabel("Throttle").fill("5");
  await press(dialog, "Start rebalance");

  const migration = region(page, "Migration 1");
  await press(migration, "Pause");
  await see(migration, "Paused");
  await migration.getByLabel("Throttle").fill("");
  await press(migration, "Set");
  await until("the throttle to be lifted", async () => {
    return (await cluster.api("GET", "/migrations/1")).max_keys_per_sec === null;
  });
  await press(migration, "Resume");
  await see(region(page, "History"), "Done");
  await stop();

  assert.deepEqual(await slotCounts(cluster), [4096, 4096, 4096, 4096]);
  const redis = new Redis(cluster.port);
  assert.deepEqual(await redis.send(times(4000, (n) => ["GET", `key:${n}`])), times(4000, String));
  redis.close();
  await visit(page, "Events");
  await see(page, /Shard s4 .* was added/);
});

scenario(
  "slots are moved by keyboard, and a shard is retired",
  { shards: 2 },
  async (cluster, page) => {
    await visit(page, "Slots");
    await page.getByLabel("Key", { exact: true }).fill("{foo}bar");
    await see(region(page, "Find a key"), /Slot 12182 on s2/);

    await page.getByRole("application").focus();
    for (const key of ["ArrowDown", ...Array(4).fill("Shift+ArrowRight")])
      await page.keyboard.press(key);
    await see(region(page, "Move slots"), "257 slots");
    await page.getByLabel("To shard").selectOption("s2");
    // An update of the page must leave the form and the selection alone.
    await cluster.api("POST", "/migrations", { slots: [[8000, 8191]], to: "s2" });
    await see(page, "8,384");
    await press(page, "Move…");
    await see(page, "Move slots 1–257 to s2?");
    await press(page.getByRole("dialog"), "Move slots");
    await see(page, "8,641");
    await page.getByRole("region", { name: /^Migration/ }).waitFor({ state: "detached" });

    await visit(page, "Overview");
    await press(page, "Manage s1");
    await page.getByLabel("Weight").fill("3");
    await press(page, "Set weight");
    await see(page.getByRole("dialog"), "7,743 → 12,288");
    await page.keyboard.press("Escape");
    await press(page, "Manage s2");
    await press(page, "Drain…");
    await press(page, "Start draining");
    await see(region(page, "History").getByRole("row", { name: /Drain s2/ }), "Done");
    await visit(page, "Overview");
    await press(page, "Manage s2");
    await press(page, "Remove shard…");
    await press(page, "Remove shard");
    await see(page, "1 of 1 shard up");
    assert.deepEqual(await slotCounts(cluster), [16384]);
  },
);

scenario(
  "a replica is added, and the shard fails over to it",
  { shards: 1 },
  async (cluster, page) => {
    await fill(cluster, 10);
    const replica = `127.0.0.1:${await cluster.redis()}`;
    const dialog = page.getByRole("dialog");
    await press(page, "Manage s1");
    await dialog.getByLabel("New replica").fill(replica);
    await press(dialog, "Add replica");
    await see(dialog, /No lag|Lag /);
    await press(dialog, "Fail over…");
    await press(dialog, "Fail over");
    await dialog.waitFor({ state: "detached" });
    assert.equal((await cluster.api("GET", "/shards/s1")).primary, replica);

    await cluster.kill(cluster.backends[0]);
    await see(region(page, "Health"), `Replica 127.0.0.1:${cluster.backends[0]} of shard s1`);
  },
);

scenario(
  "every page fits a phone, and odd keys stay text",
  { shards: 2 },
  async (cluster, page) => {
    const key = "<img src=x onerror=alert(1)>\xff\x00";
    const stop = keepBusy(cluster.port, (redis) => redis.send(times(50, () => ["GET", key])));
    await page.setViewportSize({ width: 360, height: 740 });
    const pages = {
      Overview: "2 of 2 shards up",
      Slots: "Find a key",
      Traffic: String.raw`<img src=x onerror=alert(1)>\xff\x00`,
      Migrations: "No migration has ended yet",
      Strategies: "320 points",
      Events: "Cluster created",
      Settings: "Hotspot ratio",
    };
    for (const [name, text] of Object.entries(pages)) {
      await visit(page, name);
      await see(page, text);
      await page.getByText("Loading…").first().waitFor({ state: "detached" });
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, name);
      assert.equal(await page.locator("main img").count(), 0);
    }
    await stop();

    await page.getByLabel("Hotspot ratio").fill("3.5");
    await press(region(page, "Alerts"), "Save");
    await see(page, "Saved");
    assert.equal((await cluster.api("GET", "/settings")).alerts.hotspot_ratio, 3.5);
    await visit(page, "Strategies");
    await page.getByRole("slider").press("Home");
    await see(page, /^2 points$/);
  },
);

scenario(
  "it asks for the token, and tells of trouble",
  { shards: 2, token: "sesame" },
  async (cluster, page) => {
    await page.getByLabel("Admin token").fill("barley");
    await press(page, "Sign in");
    await see(page, "The admin token is wrong");
    await page.getByLabel("Admin token").fill("sesame");
    await page.keyboard.press("Enter");
    await see(page, "Healthy");

    await cluster.kill(cluster.backends[1]);
    await see(page, "1 shard down");
    await cluster.run(cluster.backends[1]);
    await see(page, "Healthy");

    await cluster.kill(cluster.port);
    await see(page, "These figures are stale");
    assert.equal(await page.getByText("Healthy").count(), 0);
    await cluster.run(cluster.port);
    await page.getByText("These figures are stale").waitFor({ state: "detached" });
  },
);
