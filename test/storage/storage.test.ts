import { describe, expect, onTestFinished, test, vi } from "vitest";
import { CLUSTER, LOCAL, pair, table } from "../sync/fleet.js";
import { boot, FIRST_START, tableOf } from "./boot.js";
import { factsOf } from "./facts.js";
import { diskError, MemoryDisk } from "./memory-disk.js";

const TABLES = [...pair("gpc0"), table("/wide", "gpc0", { keySize: 4000 })];
const wide = (at: number) => String(at).padEnd(3900, "x");

async function started() {
  const disk = new MemoryDisk();
  const run = await boot(disk);
  const [a, b] = run.addNodes(TABLES, TABLES);
  await run.save();
  const receive = vi.spyOn(a.process, "receive");
  const acks = () => receive.mock.calls.filter(([, { kind }]) => kind === "ack").length;
  return { ...run, disk, a, b, acks };
}

describe("a disk that fails", () => {
  test.for(["write", "sync"])("at every %s stops only the acknowledgements", async (failing) => {
    const { disk, a, b, acks, save, wait, storage, codes, engine, clock, clear } = await started();
    a.set(LOCAL, "cleared", { gpc0: 1 });
    await save();
    const before = acks();
    disk.before = (operation) => {
      if (operation === failing) throw diskError("ENOSPC", operation);
    };
    for (let count = 1; count <= 40; count++) {
      a.track(LOCAL, "k", { gpc0: 1 });
      expect(await save()).toBe(false);
      expect(b.read(CLUSTER, "k", "gpc0")).toBe(count);
      wait(500);
    }
    clear("t", "cleared");
    expect([acks(), storage.stats.isHealthy, codes()]).toEqual([before, false, ["STORAGE_FAILED"]]);
    expect(disk.files.size).toBe(1);
    expect(disk.sizeBytes).toBeLessThan(1000);

    disk.before = undefined;
    wait(4000);
    expect(await save()).toBe(true);
    expect([acks(), storage.stats.isHealthy]).toEqual([before + 1, true]);
    expect(codes()).toEqual(["STORAGE_FAILED", "STORAGE_RECOVERED"]);
    expect(factsOf((await boot(disk.crashed(), clock.read())).engine)).toEqual(factsOf(engine));
  });

  test("by hanging is logged, and what waits for it is limited", async () => {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
    onTestFinished(() => void vi.useRealTimers());
    const { disk, a, acks, save, wait, storage, codes, engine, clock } = await started();
    let resume = () => {};
    disk.before = () => new Promise<void>((resolve) => (resume = resolve));
    a.set("/wide", wide(0), { gpc0: 1 });
    const saving = save();
    await vi.advanceTimersByTimeAsync(5000);
    expect([acks(), storage.stats.isHealthy, codes()]).toEqual([0, false, ["STORAGE_STALLED"]]);
    const shared = tableOf(engine, "wide");
    for (let count = 0; count < 9000; count++) shared.removals!.keyRemoved(1);
    disk.before = undefined;
    resume();
    await saving;
    expect(await save()).toBe(false);
    wait(1000);
    expect(await save()).toBe(true);
    expect(disk.sizeBytes).toBeLessThan(20_000);
    expect(factsOf((await boot(disk.crashed(), clock.read())).engine)).toEqual(factsOf(engine));
  });

  test("only for snapshots goes on acknowledging", async () => {
    const { disk, a, acks, save, wait, storage, codes } = await started();
    disk.before = (operation, name) => {
      if (name === "snapshot.tmp" && operation === "write") throw diskError("ENOSPC", operation);
    };
    storage.requestSnapshot();
    await save();
    a.set(LOCAL, "k", { gpc0: 1 });
    expect([await save(), acks(), codes()]).toEqual([true, 1, ["SNAPSHOT_FAILED"]]);
    disk.before = undefined;
    wait(1000);
    await save();
    expect(storage.stats.snapshots).toBe(1);
  });
});

test("what a killed stickd left unsynced is synced by the next", async () => {
  const { disk, a, save, clock } = await started();
  disk.before = (operation) => {
    if (operation === "sync") throw diskError("EIO", operation);
  };
  a.set(LOCAL, "k", { gpc0: 1 });
  await save();
  disk.before = undefined;
  await (await boot(disk, clock.read())).save();
  expect(tableOf((await boot(disk.crashed(), clock.read())).engine, "t").size).toBe(1);
});

test("disk use follows the live data, not the traffic", { timeout: 30_000 }, async () => {
  const { disk, a, save, wait, storage } = await started();
  const liveBytes = 100 * 3900;
  for (let round = 0; round < 20; round++) {
    for (let at = 0; at < 100; at++) a.track("/wide", wide(at), { gpc0: 1 });
    await save();
    expect(disk.sizeBytes).toBeGreaterThan(liveBytes);
    expect(disk.sizeBytes).toBeLessThan(2 ** 20 + 3.1 * liveBytes);
    expect(storage.stats.sizeBytes).toBe(disk.sizeBytes);
  }
  for (let at = 0; at < 400; at++) a.track("/wide", wide(at), { gpc0: 1 });
  await save();
  wait(61_000);
  await save();
  expect(disk.sizeBytes).toBeLessThan(2000);
});

test("an idle stickd writes nothing, and restarts do not pile files up", async () => {
  const { disk, save, wait } = await started();
  const { sizeBytes } = disk;
  wait(10_000);
  await save();
  expect(disk.sizeBytes).toBe(sizeBytes);
  for (let count = 0; count < 30; count++) await (await boot(disk)).save();
  expect(disk.files.size).toBeLessThanOrEqual(10);
});

describe("persist: false", () => {
  const holdsSecret = (disk: MemoryDisk) =>
    Buffer.concat(Object.values(disk.contents)).includes("secret");

  test.for([
    [LOCAL, "t.local"],
    [LOCAL, "t.clust"],
    ["/wide", "wide"],
  ])("keeps %s off the disk, given for %s", async ([written, name]) => {
    const disk = new MemoryDisk();
    const options = { tables: [{ name, persist: false }] };
    const run = await boot(disk, FIRST_START, options);
    const [node] = run.addNodes(TABLES);
    node.set(written, "secret", { gpc0: 1 });
    await run.save();
    expect(holdsSecret(disk)).toBe(false);
    run.storage.requestSnapshot();
    await run.save();
    expect(holdsSecret(disk)).toBe(false);

    const stored = await started();
    stored.a.set(written, "secret", { gpc0: 1 });
    await stored.save();
    expect(holdsSecret(stored.disk)).toBe(true);
    const changed = await boot(stored.disk, FIRST_START, options);
    expect([await changed.save(), changed.codes()]).toEqual([true, []]);
    expect(holdsSecret(stored.disk)).toBe(false);
  });
});

test("what a flood appends during a sync is synced before a snapshot closes its journal", async () => {
  const { disk, a, save, wait, storage, clock } = await started();
  const flood = Array.from({ length: 2400 }, (_, at) =>
    `key ${at}`.padEnd(3900, at < 50 ? "x" : ""),
  );
  let resume = () => {};
  const syncing = new Promise<void>((resolve) => (resume = resolve));
  disk.before = (operation, name) => {
    if (name === "snapshot.tmp") throw diskError("ENOSPC", operation);
    return operation === "sync" && syncing;
  };
  a.set(LOCAL, "k", { gpc0: 1 });
  const saving = save();
  await new Promise(setImmediate);
  for (const key of flood) a.set("/wide", key, { gpc0: 1 });
  wait(500);
  await new Promise(setImmediate);
  storage.requestSnapshot();
  resume();
  await saving;
  expect(await save()).toBe(true);
  const { engine } = await boot(disk.crashed(), clock.read());
  expect(tableOf(engine, "wide").size).toBe(flood.length);
});
