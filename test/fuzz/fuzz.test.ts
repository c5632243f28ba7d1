// The same few cases of every target on each run. `npm run fuzz` runs more, and new ones.
import { expect, vi } from "vitest";
import { PAST, POSITIONS } from "../../src/records/format.js";
import { RecordReader } from "../../src/records/reader.js";
import { test } from "../support/index.js";
import { replayCommand, runCase, type Target } from "./oracle.js";
import { FILLED, Rig } from "./rig.js";
import { TARGETS } from "./targets/index.js";
import { PARTED } from "./targets/storage.js";

const SEED = 1;
const CASES = { peers: 15, decode: 100, config: 50, storage: 20, redis: 12, admin: 10, import: 30 };

test.for(Object.keys(TARGETS))("%s takes changed input", async (name, { scope }) => {
  const folder = await scope.tempDir();
  const outcomes = [];
  for (let index = 0; index < CASES[name as keyof typeof CASES]; index++) {
    outcomes.push(
      await runCase(TARGETS[name], SEED, index, folder).catch((cause) => {
        throw new Error(`replay with: ${replayCommand(name, SEED, index)}`, { cause });
      }),
    );
  }
  // A target whose input is all refused, or never, has stopped testing much.
  const share = outcomes.filter((outcome) => outcome === "accepted").length / outcomes.length;
  expect(share).toBeGreaterThan(0.05);
  expect(share).toBeLessThan(0.9);
});

test.for(["snapshot", "journal"])(
  "a %s to start from has the records of format 2",
  async (kind) => {
    const files = Object.entries(PARTED).filter(([name]) => name.startsWith(kind));
    const next = vi.spyOn(RecordReader.prototype, "next");
    await Rig.open(Object.fromEntries(files));
    const types = next.mock.results.map(({ value }) => value as number | undefined);
    next.mockRestore();
    expect(types).toEqual(expect.arrayContaining([PAST, POSITIONS]));
  },
);

test("a large allocation fails a case", async () => {
  const held = [];
  const greedy: Target = async () => String(held.push(new ArrayBuffer(1 << 30)));
  await expect(runCase(greedy, SEED, 0, "")).rejects.toThrow(/allocated \d+ MiB/);
});

test("an engine that is always due fails a case", async () => {
  const rig = await Rig.open(FILLED);
  rig.engine.work = (nowMs) => nowMs;
  await expect(rig.prove()).rejects.toThrow("never comes to rest");
});
