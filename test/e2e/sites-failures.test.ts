// What the sites do while Redis or a sidecar misbehaves, and that they agree afterwards.
import { copyFile, readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { decodeMessage, encodeMessage } from "../../src/cluster/message.js";
import { operatorOf } from "../admin/operator.js";
import { Link, Stickd, test } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import {
  inSyncWith,
  KEY,
  logged,
  metric,
  startNode,
  startSidecar,
  startSites,
  sums,
} from "./sites.js";

const AGREE_MS = 10_000;

test.concurrent(
  "sites go on without Redis, and agree once it is back or one joins",
  async ({ scope }) => {
    const redis = await RedisServer.create(scope);
    const args = ["--redis", redis.url];
    const fleet = await startSites(scope, { args }, { args });
    await fleet.each((node, index) => node.send(10 * (index + 1)));
    await scope.waitFor(() => sums(fleet), [10, 20]);
    expect(await metric(fleet.stickd, "redis_up")).toBe(0);
    await redis.start();
    await scope.waitFor(() => sums(fleet), [30, 30], AGREE_MS);
    await fleet.inSync();

    await redis.kill();
    await scope.waitFor(() => metric(fleet.stickd, "redis_up"), 0);
    await fleet.each((node, index) => node.send(index + 1));
    await scope.waitFor(() => sums(fleet), [31, 32]);
    expect(await operatorOf(fleet.stickd).say(`set table bans key ${KEY} data.gpt0 1`)).toContain(
      "applied=lb1 pending=lb2 elsewhere= ",
    );
    expect(await inSyncWith(fleet.stickd)).toEqual([]);
    await redis.start();
    await scope.waitFor(() => sums(fleet), [33, 33], AGREE_MS);
    await scope.waitFor(() => fleet.values("fleet/bans", KEY, "gpt0"), [1, 1], AGREE_MS);
    expect(logged(fleet.stickd, "REDIS_DOWN")).toHaveLength(2);
    expect(logged(fleet.stickd, "REDIS_UP")).toHaveLength(2);

    fleet.nodes.push(
      await startNode(scope, "lb3", await startSidecar(scope, { name: "s3", args })),
    );
    await scope.waitFor(() => sums(fleet), [33, 33, 33], AGREE_MS);
    await scope.waitFor(() => fleet.values("fleet/bans", KEY, "gpt0"), [1, 1, 1], AGREE_MS);
  },
);

test.concurrent(
  "a frozen Redis and a silent link are noticed, and do not delay a stop",
  async ({ scope }) => {
    const redis = await RedisServer.start(scope);
    const link = await Link.start(scope, redis.port);
    const stickd = await startSidecar(scope, {
      args: ["--redis", `redis://127.0.0.1:${link.port}`],
    });
    const isUp = () => metric(stickd, "redis_up");
    await scope.waitFor(isUp, 1);
    link.stall("down");
    await scope.waitFor(isUp, 0);
    link.heal();
    await scope.waitFor(isUp, 1);
    redis.signal("SIGSTOP");
    await scope.waitFor(isUp, 0);
    expect(await stickd.stop()).toBe(0);
    expect(logged(stickd, "REDIS_DOWN").map(({ error }) => error)).toEqual([
      "no answer for 3 s",
      "no answer for 3 s",
    ]);
  },
);

test.concurrent("a malformed message is counted and skipped", async ({ scope }) => {
  const redis = await RedisServer.start(scope);
  const args = ["--redis", redis.url];
  const fleet = await startSites(scope, { args }, { args });
  await scope.waitFor(() => Promise.all(fleet.sidecars.map(inSyncWith)), [["s2"], ["s1"]]);
  const header = { id: "other", run: 1, sequence: 1, sentMs: 0, sharedMs: 0 };
  const lists = { nodes: [], progress: [], forgotten: [] };
  const status = { name: "other", isRepublishing: false, clearsStamp: 0, ...lists };
  const good = encodeMessage(header, { kind: "status", status });
  const batch = Buffer.from("no records");
  const senseless = encodeMessage({ ...header, sequence: 2 }, { kind: "records", batch });
  expect(decodeMessage(senseless).kind).toBe("records");
  for (const message of ["", "hello", good.subarray(0, -1), good, senseless]) {
    await redis.call("publish", "stickd:exchange", message);
  }
  await scope.waitFor(() => metric(fleet.stickd, "redis_malformed_total"), 4);
  await fleet.each((node) => node.send(2));
  await scope.waitFor(() => sums(fleet), [4, 4]);
  expect(logged(fleet.stickd, "MALFORMED_RECORD")).not.toEqual([]);

  const { body } = await fleet.stickd.get("/metrics");
  const served = [...body.matchAll(/^# TYPE (stickd_(?:redis|sidecar)\w+ \w+)/gm)];
  const manual = await readFile("docs/sites.md", "utf8");
  const documented = [...manual.matchAll(/^\| `(stickd_\w+)` +\| (\w+)/gm)];
  expect(documented.map(([, name, type]) => `${name} ${type}`)).toEqual(
    served.map(([, row]) => row),
  );
});

test.concurrent("a restart keeps the ID, and a copied folder is reported", async ({ scope }) => {
  const redis = await RedisServer.start(scope);
  const args = ["--redis", redis.url];
  const original = await startSidecar(scope, { args });
  const ownId = async () =>
    /own_id=(\w{16})/.exec(await operatorOf(original).say("show peers"))![1];
  const id = await ownId();
  await original.restart();
  expect(await ownId()).toBe(id);
  expect(logged(original, "DUPLICATE_SIDECAR")).toEqual([]);

  const copy = await Stickd.create(scope, { args });
  await copyFile(join(original.dataDir, "identity.json"), join(copy.dataDir, "identity.json"));
  await copy.start();
  for (const stickd of [original, copy]) {
    await scope.waitFor(() => logged(stickd, "DUPLICATE_SIDECAR").map((line) => line.id), [id]);
  }
});
