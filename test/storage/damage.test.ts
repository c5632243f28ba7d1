import { crc32 } from "node:zlib";
import { expect, test } from "vitest";
import { FORMAT_VERSION } from "../../src/storage/frames.js";
import { NewerFormatError } from "../../src/storage/load.js";
import { Dice } from "../simulation/clock.js";
import { LOCAL, pair, table } from "../sync/fleet.js";
import { boot, tableOf, type Booted } from "./boot.js";
import { factsOf } from "./facts.js";
import { MemoryDisk } from "./memory-disk.js";

const SNAPSHOT = "snapshot-0000000002";
const JOURNAL = "journal-0000000002";
/** Keys of 500 bytes, so a frame holds 9 at most. */
const KEYS_PER_FRAME = 9;

/** 40 keys in a snapshot and 40 in a journal. */
async function filled() {
  const disk = new MemoryDisk();
  const run = await boot(disk);
  const [node] = run.addNodes([table("/t", "gpc0", { keySize: 512 })]);
  for (let at = 0; at < 80; at++) {
    node.set("/t", String(at).padEnd(500, "x"), { gpc0: at + 1 });
    if (at === 39) run.storage.requestSnapshot();
    if (at % 20 === 19) await run.save();
  }
  expect(Object.keys(disk.contents).sort()).toEqual([JOURNAL, SNAPSHOT]);
  return { contents: disk.contents, facts: factsOf(run.engine), at: run.clock.read() };
}

const { contents, facts, at } = await filled();
const changed = (name: string, bytes: Buffer) => new MemoryDisk({ ...contents, [name]: bytes });
const size = (run: Booted) => tableOf(run.engine, "t").size;

function flipped(name: string, offset: number, bit = 0) {
  const bytes = Buffer.from(contents[name]);
  bytes[offset] ^= 1 << bit;
  return bytes;
}

function lastFrameOf(name: string) {
  return contents[name].lastIndexOf(contents[name].subarray(12, 20));
}

/** How many keys are in the frames that lie wholly outside a span. */
function keysOutside(file: Buffer, from: number, to: number) {
  const marker = file.subarray(12, 20);
  const before = file.subarray(0, file.lastIndexOf(marker, from));
  const after = file.subarray(file.indexOf(marker, to));
  return (before.toString("latin1") + after.toString("latin1")).match(/x{490,}/g)!.length;
}

test.for([1, 8, 15, 16, 17, 200])("a last frame torn after %i bytes is dropped", async (kept) => {
  const offset = lastFrameOf(JOURNAL);
  const run = await boot(changed(JOURNAL, contents[JOURNAL].subarray(0, offset + kept)), at);
  expect(run.notices).toMatchObject([
    { code: "JOURNAL_TORN", fields: { offset, sizeBytes: kept } },
  ]);
  expect(size(run)).toBeGreaterThanOrEqual(80 - KEYS_PER_FRAME);
  expect(size(run)).toBeLessThan(80);
});

test.for([SNAPSHOT, JOURNAL])(
  "damage to %s is reported, passed over and kept",
  { timeout: 30_000 },
  async (name) => {
    const dice = new Dice(7);
    const { length } = contents[name];
    const span = (from: number, count: number) => Array.from({ length: count }, (_, i) => from + i);
    const sample = span(0, 60).map(() => dice.between(0, length - 1));
    for (const offset of [...span(0, 48), ...span(lastFrameOf(name), 24), length - 1, ...sample]) {
      const bytes = flipped(name, offset, dice.between(0, 7));
      const disk = changed(name, bytes);
      const run = await boot(disk, at);
      expect(run.notices, `byte ${offset}`).toMatchObject([
        { level: "error", code: "STORAGE_DAMAGED", fields: { file: `/data/${name}` } },
      ]);
      const report = run.notices[0].fields as { offset: number; sizeBytes: number };
      expect(offset).toBeGreaterThanOrEqual(report.offset);
      expect(offset).toBeLessThan(report.offset + report.sizeBytes);
      expect(size(run)).toBeGreaterThanOrEqual(offset < 24 ? 80 : 80 - KEYS_PER_FRAME);
      for (const [id, value] of Object.entries(factsOf(run.engine))) {
        if (id.startsWith("entry")) expect(value).toBe(facts[id]);
      }
      await run.save();
      expect(disk.contents[`${name}.damaged`].equals(bytes)).toBe(true);
      const again = await boot(disk, at);
      expect([again.codes(), size(again)]).toEqual([[], size(run)]);
    }
  },
);

test("a snapshot cut at a frame's edge is damaged", async () => {
  const offset = lastFrameOf(SNAPSHOT);
  const run = await boot(changed(SNAPSHOT, contents[SNAPSHOT].subarray(0, offset)), at);
  expect(run.notices).toMatchObject([{ code: "STORAGE_DAMAGED", fields: { offset } }]);
});

test("a journal of nothing but zeros is damaged", async () => {
  const run = await boot(changed(JOURNAL, Buffer.alloc(9000)), at);
  expect(run.notices).toMatchObject([{ code: "STORAGE_DAMAGED", fields: { sizeBytes: 9000 } }]);
});

test("a block that cannot be read costs only its frames", async () => {
  const disk = new MemoryDisk(contents);
  disk.badOffset = 9000;
  const run = await boot(disk, at);
  expect(run.codes()).toEqual(["STORAGE_DAMAGED", "STORAGE_DAMAGED"]);
  const kept = [SNAPSHOT, JOURNAL].map((name) => keysOutside(contents[name], 8192, 12_288));
  expect(Math.min(...kept)).toBeGreaterThan(KEYS_PER_FRAME);
  expect(size(run)).toBe(kept[0] + kept[1]);
});

test("a crash just after the snapshot that replaces a damaged file does not lose the file", async () => {
  const disk = changed(JOURNAL, flipped(JOURNAL, 100));
  let left = disk;
  disk.before = (operation, name) => {
    if (operation === "rename" && name === JOURNAL) left = disk.crashed();
  };
  await (await boot(disk, at)).save();
  await (await boot(left, at)).save();
  expect(Object.keys(left.contents)).toContain(`${JOURNAL}.damaged`);
  expect(Object.keys(left.contents)).not.toContain(SNAPSHOT);
});

test("a newer format is refused, and nothing is touched", async () => {
  const bytes = Buffer.from(contents[JOURNAL]);
  bytes.writeUInt32LE(FORMAT_VERSION + 1, 8);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, 20)), 20);
  const disk = changed(JOURNAL, bytes);
  const operations: string[] = [];
  disk.before = (operation) => operations.push(operation);
  await expect(boot(disk)).rejects.toThrow(NewerFormatError);
  await expect(boot(disk)).rejects.toThrow(`/data/${JOURNAL} has format ${FORMAT_VERSION + 1}`);
  expect(operations).toEqual([]);
});

test("a tag whose part was lost does not return with a later use of the key", async () => {
  const tables = pair("gpt0 gpc0", { keySize: 5000 });
  const key = "k".repeat(4500);
  const disk = new MemoryDisk();
  const first = await boot(disk);
  first.addNodes(tables)[0].set(LOCAL, key, { gpt0: 1 });
  await first.save();
  const [[name, bytes]] = Object.entries(disk.contents);
  const torn = new MemoryDisk({ [name]: bytes.subarray(0, -2000) });
  const second = await boot(torn);
  second.addNodes(tables)[0].set(LOCAL, key, { gpc0: 1 });
  await second.save();
  const ids = Object.keys(factsOf((await boot(torn)).engine)).map((id) => id.split(" ")[0]);
  expect(ids).toContain("part");
  expect(ids).not.toContain("tag");
});
