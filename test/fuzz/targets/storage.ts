/** Journals and snapshots, damaged as a disk would or under a right checksum. */
import { crc32 } from "node:zlib";
import { FRAME_HEADER_BYTES } from "../../../src/storage/frames.js";
import { NewerFormatError } from "../../../src/storage/load.js";
import type { Dice } from "../../simulation/clock.js";
import { boot } from "../../storage/boot.js";
import { MemoryDisk } from "../../storage/memory-disk.js";
import { fixture, KEYS, TABLES } from "../corpus.js";
import { mutate, mutateList, RECORDS } from "../mutator.js";
import { expected, type Target } from "../oracle.js";
import { FILLED, OPTIONS, Rig, type Files } from "../rig.js";

const HEADER_BYTES = 24;

const FORMAT_1 = Object.fromEntries(
  ["journal-0000000002", "snapshot-0000000002"].map((name) => [name, fixture(`data-v1/${name}`)]),
);

/** Old values, tombstones, and absent and forgotten nodes, in a snapshot and in the journal after it. */
async function parted(): Promise<Files> {
  const disk = new MemoryDisk();
  const run = await boot(disk);
  const [present, ...absent] = run.addNodes(TABLES, TABLES, TABLES);
  for (const [at, node] of absent.entries()) {
    for (const name of ["/t.local", "/s"]) node.set(name, KEYS[at], { gpt0: 1 });
    run.wait();
    node.cutOff();
    present.set("/s", KEYS[at], { gpt0: 2 });
    run.clear("t", KEYS[at]);
    await run.save();
    if (at > 0) continue;
    run.forget(node.name);
    run.storage.requestSnapshot();
    await run.save();
  }
  await run.storage.close();
  return disk.contents;
}

export const PARTED = await parted();

export function batchesOf(file: Buffer): Buffer[] {
  const batches = [];
  for (let at = HEADER_BYTES; at < file.length;) {
    const start = at + FRAME_HEADER_BYTES;
    batches.push(file.subarray(start, (at = start + file.readUInt32LE(start - 4))));
  }
  return batches;
}

/** Under a marker of its own, since that of a new file is random. */
function fileOf(original: Buffer, batches: Buffer[]): Buffer {
  const header = Buffer.from(original.subarray(0, HEADER_BYTES)).fill("<marker>", 12, 20);
  header.writeUInt32LE(crc32(header.subarray(0, 20)), 20);
  const frames = batches.map((batch) => {
    const frame = Buffer.concat([header.subarray(12, 20), Buffer.alloc(8), batch]);
    frame.writeUInt32LE(batch.length, 12);
    frame.writeUInt32LE(crc32(frame.subarray(12)), 8);
    return frame;
  });
  return Buffer.concat([header, ...frames]);
}

function damage(dice: Dice, file: Buffer): Buffer {
  const batches = batchesOf(file);
  if (dice.chance(0.2)) return mutate(dice, fileOf(file, batches), RECORDS);
  return fileOf(
    file,
    mutateList(dice, batches, (batch) => mutate(dice, batch, RECORDS)),
  );
}

export const storage: Target = async ({ dice, show }) => {
  const files: Files = { ...dice.pick([FORMAT_1, FILLED, PARTED]) };
  const name = dice.pick(Object.keys(files));
  show(name, (files[name] = damage(dice, files[name])));
  let rig;
  try {
    rig = await Rig.open(files, dice.pick(OPTIONS));
  } catch (error) {
    return expected(error, NewerFormatError).name;
  }
  const reason = rig.notices.find(({ code }) => code === "STORAGE_DAMAGED")?.fields.reason;
  await rig.prove();
  return String(reason ?? "accepted").replace(/\d+/g, "N");
};
