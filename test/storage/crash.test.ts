import { expect, test } from "vitest";
import type { ClockReading } from "../../src/records/format.js";
import { pair, table } from "../sync/fleet.js";
import { boot, type Booted } from "./boot.js";
import { factsOf, type Facts } from "./facts.js";
import { diskError, MemoryDisk } from "./memory-disk.js";

const SLOW = { timeout: 60_000 };
const STORE = "server_id server_key gpt0 gpt(2) gpc(2) http_req_rate(10000) bytes_in_cnt";
const TABLES = [
  ...pair(STORE),
  table("/bans", STORE),
  table("/brief.local", "gpt0 gpc0", { expireMs: 300 }),
  table("/wide", "gpc0", { keySize: 4000 }),
];
const PLAIN = [...TABLES, table("/plain", "gpt0 gpc0")];

/** Each step is one event. lb3 stays away, so that clears and replaced tags are pending. */
function script(run: Booted, wideKeys: number) {
  const [a, b, away, gone] = run.addNodes(PLAIN, TABLES, TABLES, TABLES);
  const server = (id: number) => ({ server_id: id, server_key: `web${id}` });
  const wide = (at: number) => String(at).padEnd(3900, "x");
  return [
    () => away.cut(1e9),
    () => {
      for (let at = 0; at < wideKeys; at++) a.set("/wide", wide(at), { gpc0: at + 1 });
    },
    () => a.track("/t.local", "k", { http_req_rate: 7, "gpc[1]": 2 }, server(1)),
    () => b.set("/t.local", "k", { bytes_in_cnt: 2n ** 64n - 3n, gpt0: 5 }),
    () => gone.set("/t.local", "left", { "gpc[0]": 9, "gpt[1]": 4 }),
    () => a.set("/brief.local", "both", { gpt0: 1 }),
    () => a.set("/brief.local", "ends", { gpt0: 1 }),
    () =>
      a.track("/bans", "x", { http_req_rate: 3 }, { bytes_in_cnt: 2n ** 53n + 1n, ...server(2) }),
    () => b.set("/bans", "y", { gpt0: 1 }),
    () => a.set("/plain", "p", { gpc0: 3, gpt0: 8 }),
    () => b.set("/t.local", "k", { gpt0: 6, ...server(3) }),
    () => b.set("/brief.local", "both", { gpc0: 2 }),
    () => a.set("/t.local", "cleared", { gpt0: 1, "gpc[0]": 1 }),
    () => run.wait(200),
    () => a.set("/wide", wide(0), { gpc0: 999 }),
    () => run.clear("t", "cleared"),
    () => run.clear("wide", wide(0)),
    () => a.set("/t.local", "cleared", { "gpc[1]": 1 }),
    () => a.set("/brief.local", "ends", { gpc0: 1 }),
    () => gone.cut(1e9),
    () => run.forget(gone.name),
    () => a.reload({ tables: [...PLAIN, table("/plain.agg", "gpt0 gpc0")] }),
    () => run.wait(200),
    () => run.clear("bans"),
    () => a.set("/bans", "z", { gpt0: 2 }),
    () => b.set("/t.local", "k", { gpt0: 0 }),
  ];
}

interface Crash {
  readonly name: string;
  readonly disk: MemoryDisk;
  readonly at: ClockReading;
  /** Every state from the last one acknowledged. */
  readonly allowed: Facts[];
}

/** Runs the script, a step during every `pace` disk operations, and crashes before each of those. */
async function crashes(pace: number, wideKeys: number, failingOperation = -1) {
  const disk = new MemoryDisk();
  const run = await boot(disk);
  const { engine, storage } = run;
  const states = [factsOf(engine)];
  const note = () => states.push(factsOf(engine)) - 1;
  const steps = script(run, wideKeys);
  const step = () => {
    steps.shift()?.();
    for (const spanMs of [0, 1, 1, 10]) {
      note();
      run.wait(spanMs);
    }
    note();
  };
  let acknowledged = 0;
  const receipt = engine.receipt.bind(engine);
  engine.receipt = () => {
    const [state, acknowledge] = [note(), receipt()];
    return () => {
      acknowledged = state;
      acknowledge();
    };
  };
  const all: Crash[] = [];
  const crash = (name: string) => {
    const [at, allowed] = [run.clock.read(), states.slice(acknowledged)];
    all.push(
      { name, at, allowed, disk: disk.crashed() },
      { name: `${name}, torn`, at, allowed, disk: disk.crashed("torn", "kept") },
      { name: `${name}, zeroed`, at, allowed, disk: disk.crashed("zeroed", "removals") },
      { name: `${name}, killed`, at, allowed, disk: disk.crashed("kept", "kept") },
    );
  };
  let count = 0;
  disk.before = (operation, name) => {
    if (++count % pace === 0) step();
    crash(`${operation} ${name} (${count})`);
    if (count === failingOperation) throw diskError("EIO", operation);
  };
  for (let round = 1; steps.length > 0 || !storage.stats.isHealthy; round++) {
    step();
    if (round % 3 === 0) storage.requestSnapshot();
    await storage.commit();
    await storage.idle();
  }
  disk.before = undefined;
  expect(await storage.close()).toBe(true);
  crash("the end");
  return { all, states, stats: storage.stats };
}

async function check({ name, disk, at, allowed }: Crash) {
  const { engine, codes, storage } = await boot(disk, at);
  const found = factsOf(engine);
  expect(codes(), name).not.toContain("STORAGE_DAMAGED");
  // A tag ends with the key's acknowledged parts, even if a later part kept it alive in memory.
  const hasEnded = (id: string) => {
    const [kind, stem, key] = id.replace(/^version /, "").split(" ");
    if ((kind !== "tag" && kind !== "author") || id in found) return false;
    return Object.entries(allowed[0])
      .filter(([other]) => other.startsWith(`part ${stem} ${key} `))
      .every(([, part]) => Number(part.split(" ").at(-1)) <= storage.now());
  };
  // An old value that was dropped as needless may return: the journal has no record for that.
  const isSurplus = (id: string) => id.startsWith("past ") && !allowed.some((state) => id in state);
  // A fact that is absent is checked like any other: nothing is lost, and nothing comes back.
  const wrong = Object.keys({ ...found, ...allowed[0] })
    .filter((id) => !allowed.some((state) => state[id] === found[id]) && !hasEnded(id))
    .filter((id) => !isSurplus(id))
    .map((id) => `${id.slice(0, 60)}: ${found[id]}, acknowledged as ${allowed[0][id]}`);
  expect(wrong, `crash at ${name}`).toEqual([]);
}

test.for([3, 5, 1000])("no crash loses what was acknowledged, at pace %i", SLOW, async (pace) => {
  const { all, states, stats } = await crashes(pace, 2);
  const kinds = (texts: string[]) => [...new Set(texts.map((text) => text.split(" ")[0]))].sort();
  expect(kinds(states.flatMap(Object.keys)).join(" ")).toBe(
    "author clear definition entry forgotten local node origin part past relayed tag version wipe",
  );
  expect(kinds(all.map(({ name }) => name)).join(" ")).toBe(
    "create remove rename sync syncFolder the write",
  );
  expect(stats.snapshots).toBeGreaterThan(0);
  for (const crash of all) await check(crash);
});

test("nor does one between the slices of a snapshot", SLOW, async () => {
  const { all } = await crashes(3, 140);
  for (const crash of all) await check(crash);
});

test("nor does one after any operation has failed", SLOW, async () => {
  for (let operation = 1; operation <= 26; operation++) {
    const { all, stats } = await crashes(4, 1, operation);
    expect(stats.isHealthy).toBe(true);
    for (const crash of all.slice(4 * operation).filter((_, at) => at % 3 === 0))
      await check(crash);
  }
});
