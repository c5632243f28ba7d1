// A shared table becomes a local one in slices. Each test stops the move halfway.
import { describe, expect, test, vi } from "vitest";
import { table } from "../sync/fleet.js";
import { boot, reboot, tableOf, type Booted } from "./boot.js";
import { MemoryDisk } from "./memory-disk.js";

const [PLAIN, SUMS] = [table("/t", "gpt0 gpc0"), table("/t.agg", "gpt0 gpc0")];
const KEYS = Array.from({ length: 1500 }, (_, index) => `k${index}`);
const [MOVED, WAITING] = [KEYS[0], KEYS.at(-1)!];

/** Lets one slice of the move through, and no more until the returned function is called. */
function holdMove({ engine }: Booted) {
  const { catalog } = engine;
  const [advance, work] = [catalog.advanceMoves.bind(catalog), engine.work.bind(engine)];
  const moving = vi.spyOn(catalog, "advanceMoves").mockImplementation((budget, nowMs) => {
    if ([...catalog.moves.keys()].some(({ size }) => size === 0)) advance(budget, nowMs);
  });
  // The virtual clock would stand still while work is due.
  vi.spyOn(engine, "work").mockImplementation((nowMs) => Math.max(work(nowMs), nowMs + 1));
  return () => moving.mockRestore();
}

/** lb1 wrote the entries and is away. lb2 has brought the cluster table. */
async function halfway() {
  const disk = new MemoryDisk();
  const run = await boot(disk);
  const [writer] = run.addNodes([PLAIN]);
  for (const key of KEYS) writer.set("/t", key, { gpt0: 1, gpc0: 5 });
  await run.save();
  writer.cutOff();
  run.wait(6000);
  const resume = holdMove(run);
  const reader = run.world.addNode([PLAIN, SUMS]);
  run.wait(200);
  expect(run.engine.catalog.moves.size).toBe(1);
  expect(tableOf(run.engine, "t").size).toBeLessThan(KEYS.length);
  const read = (key: string) => ["gpt0", "gpc0"].map((cell) => reader.read("/t.agg", key, cell));
  /** The keys that do not have the values which lb1 gave them. */
  const changed = () => KEYS.filter((key) => read(key).join() !== "1,5");
  return { ...run, disk, writer, reader, resume, read, changed };
}

type Halfway = Awaited<ReturnType<typeof halfway>>;

async function crash(run: Halfway) {
  await run.save();
  return reboot(run, run.disk.crashed());
}

const ENDINGS: Record<string, (run: Halfway) => Promise<Booted>> = {
  "goes on": (run) => (run.resume(), Promise.resolve(run)),
  "is cut off by a crash": crash,
  "is cut off by a crash after a snapshot": async (run) => {
    run.storage.requestSnapshot();
    await run.save();
    expect(run.storage.stats.snapshots).toBe(1);
    return crash(run);
  },
  "ends before a crash": (run) => (run.resume(), run.wait(200), crash(run)),
};

describe.for(Object.keys(ENDINGS))("a move that %s", (ending) => {
  async function finish(run: Halfway) {
    const { engine, wait } = await ENDINGS[ending](run);
    wait(10_000);
    expect(engine.catalog.moves.size).toBe(0);
    expect(engine.catalog.tables.map(({ kind }) => kind)).toEqual(["summed"]);
    return { engine, wait };
  }

  test("loses no entry", async () => {
    const run = await halfway();
    await finish(run);
    expect(run.changed()).toEqual([]);
  });

  test("adds what another node reports meanwhile, and keeps its later tag", async () => {
    const run = await halfway();
    for (const key of [MOVED, WAITING]) run.reader.set("/t", key, { gpt0: 2, gpc0: 1 });
    run.wait();
    await finish(run);
    expect(run.changed()).toEqual([MOVED, WAITING]);
    expect([run.read(MOVED), run.read(WAITING)].join(" ")).toBe("2,6 2,6");
  });

  test("restores the writer, which has restarted meanwhile", async () => {
    const run = await halfway();
    run.writer.restart();
    run.writer.mend();
    run.wait(3000);
    await finish(run);
    expect(run.changed()).toEqual([]);
    expect(KEYS.filter((key) => run.writer.read("/t", key, "gpc0") !== 5)).toEqual([]);
  });

  test.for([{ keys: [MOVED, WAITING] }, { keys: [undefined] }])(
    "brings back nothing cleared: $keys",
    async ({ keys }) => {
      const run = await halfway();
      for (const key of keys) run.clear("t", key);
      const { engine, wait } = await finish(run);
      run.writer.mend();
      wait(10_000);
      const cleared = keys[0] === undefined ? KEYS : [MOVED, WAITING];
      expect(run.changed()).toEqual(cleared);
      expect(cleared.filter((key) => run.read(key).join() !== "0,0")).toEqual([]);
      expect(cleared.filter((key) => run.writer.read("/t", key, "gpc0") !== 0)).toEqual([]);
      expect(tableOf(engine, "t").size).toBe(KEYS.length - cleared.length);
    },
  );
});
