// The first run on a folder of format 1 leaves files of both formats, in any state that a crash can.
import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import type { ClockReading } from "../../src/records/format.js";
import { storedFiles } from "../../src/storage/names.js";
import type { FakeNode } from "../simulation/world.js";
import { boot, FIRST_START, type Booted } from "./boot.js";
import { factsOf, positionsOf } from "./facts.js";
import { MemoryDisk } from "./memory-disk.js";

const OUTAGE_MS = 600_000;
const address = (last: number) => String.fromCharCode(192, 0, 2, last);

/** `show table` of the node that was cut off. */
type Held = Record<string, { key: string; data: Record<string, number>; expireMs: number }[]>;

function released(name: string) {
  const folder = new URL(`../../fixtures/a9ee583/${name}/`, import.meta.url);
  const read = (path: string) => readFileSync(new URL(path, folder));
  const stored = storedFiles(readdirSync(new URL("data", folder)));
  const files = Object.fromEntries(stored.map(({ name }) => [name, read(`data/${name}`)]));
  const { writtenAt, tables } = JSON.parse(read("lb2.json").toString());
  const at: ClockReading = { ...FIRST_START, wallMs: writtenAt + OUTAGE_MS };
  return { files, at, held: tables as Held };
}

/** Of the files that have a whole header. */
function formatsOf(disk: MemoryDisk) {
  const files = Object.values(disk.contents).filter((bytes) => bytes.length >= 24);
  return [...new Set(files.map((bytes) => bytes.readUInt32LE(8)))].sort().join();
}

const stateOf = ({ engine }: Booted) => ({
  facts: factsOf(engine),
  positions: structuredClone(positionsOf(engine)),
});

/** lb2 returns with what it held when it was cut off, and has counted requests on its old bans. */
function expectStaleBansToLose({ engine, world, wait }: Booted, held: Held, name: string) {
  const tables = engine.context.fleet.named("lb2")!.tables!;
  const [present, stale] = [world.addNode(tables), world.addNode(tables)];
  stale.cutOff();
  for (const [table, entries] of Object.entries(held)) {
    for (const { key, data, expireMs } of entries) {
      const own = table.endsWith("bans") ? String.fromCharCode(...key.split(".").map(Number)) : key;
      const { gpt0, http_req_cnt } = data;
      stale.set(`/${table}`, own, http_req_cnt === undefined ? { gpt0 } : { gpt0, http_req_cnt });
      if (table.startsWith("timed_"))
        stale.find(`/${table}`, own)!.endMs = world.clock.nowMs + expireMs - OUTAGE_MS;
    }
  }
  // Until it no longer looks for a teacher, as a new process would.
  wait(5000);
  const bans = ["timed", "lasting"].flatMap((kind) => [
    [`/${kind}_bans`, `/${kind}_bans`, address(2)],
    [`/${kind}_users.local`, `/${kind}_users.clust`, "bob"],
    [`/${kind}_wiped`, `/${kind}_wiped`, "old"],
  ]);
  const bansOn = (node: FakeNode) => bans.filter(([, read, key]) => node.read(read, key, "gpt0"));
  for (const [written, , key] of bans) stale.track(written, key, {});
  expect(bansOn(stale)).toEqual(bans);
  stale.mend();
  world.settle();
  for (const node of [present, stale]) {
    expect(bansOn(node), `${node.name} after a crash at ${name}`).toEqual([]);
    expect(node.read("/timed_bans", address(5), "gpt0")).toBe(5);
    expect(node.read("/lasting_users.clust", "alice", "gpt0")).toBe(7);
  }
}

test.for(["with-redis", "without-redis"])(
  "the released folder %s opens whole after a crash at any operation of its first run",
  { timeout: 60_000 },
  async (folder) => {
    const { files, at, held } = released(folder);
    const whole = stateOf(await boot(new MemoryDisk(files), at));
    expect(whole.facts[`entry /timed_bans ${address(4)}`]).toMatch(/^gpt0=4 /);
    expect(whole.facts).toHaveProperty(["clear /lasting_users bob"]);

    const disk = new MemoryDisk(files);
    const crashes: [string, MemoryDisk][] = [];
    const crash = (name: string) =>
      crashes.push(
        [name, disk.crashed()],
        [`${name}, torn`, disk.crashed("torn", "kept")],
        [`${name}, zeroed`, disk.crashed("zeroed", "removals")],
        [`${name}, killed`, disk.crashed("kept", "kept")],
      );
    disk.before = (operation, name) => crash(`${operation} ${name} (${crashes.length / 4})`);
    const { storage } = await boot(disk, at);
    await storage.commit();
    expect([formatsOf(disk), disk.contents]).toMatchObject(["1,2", files]);
    storage.requestSnapshot();
    await storage.commit();
    await storage.idle();
    expect([await storage.close(), formatsOf(disk)]).toEqual([true, "2"]);
    crash("the end");
    expect(new Set(crashes.map(([name]) => name.split(" ")[0]))).toEqual(
      new Set(["create", "write", "sync", "syncFolder", "rename", "remove", "the"]),
    );

    for (const [name, left] of crashes) {
      const run = await boot(left, at);
      expect(run.codes(), name).not.toContain("STORAGE_DAMAGED");
      expect(stateOf(run), `crash at ${name}`).toEqual(whole);
      expectStaleBansToLose(run, held, name);
    }
  },
);
