import { describe, expect, test } from "vitest";
import { CLUSTER, LOCAL, pair, table } from "../sync/fleet.js";
import { boot, keyOf, reboot, tableOf } from "./boot.js";
import { MemoryDisk } from "./memory-disk.js";

const TABLES = [...pair("gpt0 gpc0"), table("/bans", "gpt0 gpc0")];

describe.for([
  { name: "t", written: LOCAL, read: CLUSTER, key: "k" },
  { name: "t", written: LOCAL, read: CLUSTER, key: undefined },
  { name: "bans", written: "/bans", read: "/bans", key: "k" },
  { name: "bans", written: "/bans", read: "/bans", key: undefined },
])("a clear of $written, key $key", ({ name, written, read, key }) => {
  async function banned() {
    const disk = new MemoryDisk();
    const run = await boot(disk);
    const nodes = run.addNodes(TABLES, TABLES);
    for (const node of nodes) node.set(written, "k", { gpt0: 1, gpc0: 5 });
    await run.save();
    const holders = () =>
      nodes.filter((node) => node.find(written, "k") ?? node.find(read, "k")).map((n) => n.name);
    expect(holders()).toEqual(["lb1", "lb2"]);
    const isDone = (stamp: number) =>
      run.engine.context.fleet.named("lb2")!.positions.cleared >= stamp;
    return { ...run, disk, a: nodes[0], b: nodes[1], holders, isDone };
  }

  test("is complete once acknowledged, and the key can then be used again", async () => {
    const { a, b, clear, wait, holders, isDone } = await banned();
    b.stall("up", 500);
    b.track(written, "k", { gpc0: 1 });
    const stamp = clear(name, key);
    wait(400);
    expect([holders(), isDone(stamp)]).toEqual([[], false]);
    wait(400);
    expect([holders(), isDone(stamp)]).toEqual([[], true]);
    b.track(written, "k", { gpc0: 1 });
    wait();
    expect([a.read(read, "k", "gpc0"), a.read(read, "k", "gpt0")]).toEqual([1, 0]);
  });

  test("reaches a node that was cut off", async () => {
    const { b, clear, wait, holders, isDone } = await banned();
    b.cut(2000);
    const stamp = clear(name, key);
    b.track(written, "k", { gpc0: 1 });
    wait(1900);
    expect([holders(), isDone(stamp)]).toEqual([["lb2"], false]);
    wait(500);
    expect([holders(), isDone(stamp)]).toEqual([[], true]);
  });

  test("is not complete while an old process may still hand the key over", async () => {
    const { b, clear, wait, holders, isDone } = await banned();
    b.reload({ handOverMs: 1000 });
    const stamp = clear(name, key);
    wait(900);
    expect(isDone(stamp)).toBe(false);
    wait(3000);
    expect([holders(), isDone(stamp)]).toEqual([[], true]);
  });

  test("that is pending survives a crash", async () => {
    const first = await banned();
    const { b, disk, holders } = first;
    b.cutOff();
    first.clear(name, key);
    await first.save();
    const { world, wait } = await reboot(first, disk.crashed());
    wait(1000);
    expect(holders()).toEqual(["lb2"]);
    b.mend();
    world.settle();
    expect(holders()).toEqual([]);
  });

  test("leaves a tombstone for the table's expire, through a restart", async () => {
    const first = await banned();
    first.clear(name, key);
    const endMs = first.storage.now() + TABLES[0].expireMs;
    await first.save();
    await first.save();
    const { engine, storage, wait } = await reboot(first, first.disk.crashed());
    wait(endMs - storage.now() - 200);
    expect(tableOf(engine, name).clears?.versionOf(keyOf("k"))).toBeGreaterThan(0);
    wait(400);
    expect(tableOf(engine, name).clears).toBeUndefined();
  });
});

test("a relayed table stays shared through a restart, and becomes local once cleared", async () => {
  const disk = new MemoryDisk();
  const first = await boot(disk);
  const plain = [table("/t", "gpc0")];
  first.addNodes(plain, plain)[0].set("/t", "k", { gpc0: 5 });
  await first.save();
  const run = await boot(disk.crashed(), first.clock.read());
  const paired = [...plain, table("/t.agg", "gpc0")];
  const nodes = run.addNodes(paired, paired);
  const readings = (name: string) => nodes.map((node) => node.read(name, "k", "gpc0"));
  expect([readings("/t"), readings("/t.agg")].join(" ")).toBe("5,5 0,0");
  run.clear("t");
  run.wait(500);
  expect([readings("/t"), readings("/t.agg")].join(" ")).toBe("0,0 0,0");
  nodes.forEach((node, at) => node.track("/t", "k", { gpc0: at + 1 }));
  run.wait();
  expect([readings("/t"), readings("/t.agg")].join(" ")).toBe("1,2 3,3");
});
