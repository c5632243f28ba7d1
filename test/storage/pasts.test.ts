// A node that is cut off sends its old ban with every request that it counts. What stickd knows of
// old values, and of how far each node has got, must outlast a restart, or that passes for a new ban.
import { describe, expect, test } from "vitest";
import { CLUSTER, LOCAL, pair, table } from "../sync/fleet.js";
import { boot, reboot, type Booted } from "./boot.js";
import { positionsOf } from "./facts.js";
import { MemoryDisk } from "./memory-disk.js";

const tablesOf = (expireMs: number) => [
  ...pair("gpt0 http_req_cnt", { expireMs }),
  table("/bans", "gpt0 http_req_cnt", { expireMs }),
];

/** Restarts stickd on nothing but its journal, or nothing but a snapshot. */
async function restartFrom(kind: string, run: Booted, disk: MemoryDisk) {
  await run.save();
  if (kind === "snapshot") run.storage.requestSnapshot();
  await run.save();
  const files = Object.entries(disk.crashed().contents).filter(([name]) => name.startsWith(kind));
  expect(files).toHaveLength(1);
  return reboot(run, new MemoryDisk(Object.fromEntries(files)));
}

describe.for(["journal", "snapshot"])("after a restart from the %s", (kind) => {
  describe.for([
    { name: "t", written: LOCAL, read: CLUSTER, expireMs: 60_000 },
    { name: "t", written: LOCAL, read: CLUSTER, expireMs: 0 },
    { name: "bans", written: "/bans", read: "/bans", expireMs: 60_000 },
    { name: "bans", written: "/bans", read: "/bans", expireMs: 0 },
  ])("in $written with expire $expireMs", ({ name, written, read, expireMs }) => {
    /** lb2 bans a key and is cut off. Then the ban is cleared, and stickd restarts. */
    async function cleared(key: string | undefined, isForgotten: boolean) {
      const disk = new MemoryDisk();
      const first = await boot(disk);
      const nodes = first.addNodes(tablesOf(expireMs), tablesOf(expireMs));
      const busy = nodes[1];
      busy.set(written, "k", { gpt0: 1 });
      await first.save();
      const bans = () => nodes.map((node) => node.read(read, "k", "gpt0"));
      expect(bans()).toEqual([1, 1]);
      busy.cutOff();
      first.wait(1000);
      first.clear(name, key);
      await first.save();
      if (isForgotten) first.forget(busy.name);
      const run = await restartFrom(kind, first, disk);
      run.wait(2000);
      expect(bans()).toEqual([0, 1]);
      return { ...run, busy, bans };
    }

    test.for([
      { key: "k", isForgotten: false },
      { key: "k", isForgotten: true },
      { key: undefined, isForgotten: false },
      { key: undefined, isForgotten: true },
    ])(
      "a busy node does not undo the clear of $key (forgotten: $isForgotten)",
      async ({ key, isForgotten }) => {
        const { world, wait, busy, bans } = await cleared(key, isForgotten);
        busy.track(written, "k", { http_req_cnt: 1 });
        busy.mend();
        world.settle();
        expect(bans()).toEqual([0, 0]);
        busy.set(written, "k", { gpt0: 1 });
        wait();
        expect(bans()).toEqual([1, 1]);
      },
    );

    test.for([false, true])(
      "another ban that it set after the clear stands (forgotten: %s)",
      async (isForgotten) => {
        const { world, busy, bans } = await cleared("k", isForgotten);
        busy.set(written, "k", { gpt0: 2 });
        busy.mend();
        world.settle();
        expect(bans()).toEqual([2, 2]);
      },
    );
  });

  test("absent and forgotten nodes have the positions that they had", async () => {
    const disk = new MemoryDisk();
    const first = await boot(disk);
    const tables = tablesOf(60_000);
    const [present, ...absent] = first.addNodes(tables, tables, tables);
    for (const [at, node] of absent.entries()) {
      first.clear("bans", "k");
      first.wait(100);
      present.set("/bans", "k", { gpt0: at + 1 });
      first.wait(100);
      node.cutOff();
      await first.save();
    }
    first.forget("lb3");
    const { lb2, lb3 } = structuredClone(positionsOf(first.engine));
    const { engine } = await restartFrom(kind, first, disk);
    expect(positionsOf(engine)).toMatchObject({ lb2, lb3 });
    expect([...engine.context.fleet.forgotten.keys()]).toEqual(["lb3"]);
  });
});

test("a node that is forgotten before its parting is committed does not undo a clear", async () => {
  const disk = new MemoryDisk();
  const first = await boot(disk);
  const nodes = first.addNodes(tablesOf(60_000), tablesOf(60_000));
  const busy = nodes[1];
  busy.set("/bans", "k", { gpt0: 1 });
  await first.save();
  busy.cutOff();
  first.forget(busy.name);
  first.clear("bans", "k");
  const { world, wait } = await restartFrom("journal", first, disk);
  wait(2000);
  busy.track("/bans", "k", { http_req_cnt: 1 });
  busy.mend();
  world.settle();
  expect(nodes.map((node) => node.read("/bans", "k", "gpt0"))).toEqual([0, 0]);
});
