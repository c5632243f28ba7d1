// What the engine does at its limits must replay from the disk.
import { expect, test } from "vitest";
import { Encoder } from "../../src/protocol/encoder.js";
import { MAX_TABLES } from "../../src/sync/store/catalog.js";
import { entryOf, u32 } from "../protocol/wire.js";
import { plain, times } from "../support/odd-peers.js";
import { boot, tableOf, type Booted } from "./boot.js";
import { MemoryDisk } from "./memory-disk.js";

function join({ engine, storage }: Booted, name: string, tables: string[]) {
  const link = engine.connect(name, "test", new Encoder(), storage.now())!;
  const sinks = tables.map((table, at) => link.define(at + 1, plain(table), storage.now()));
  link.lessonEnded("finished", storage.now());
  const fill = () => sinks.forEach((sink) => sink.update(1, entryOf(u32(1), [1]), storage.now()));
  return { fill, leave: () => link.closed(storage.now()) };
}

test("a table that displaced another survives a restart, with what was stored after it", async () => {
  const disk = new MemoryDisk();
  const run = await boot(disk);
  const names = times(MAX_TABLES, (i) => `/old${i}`);
  const old = join(run, "old", names);
  old.fill();
  old.leave();
  await run.save();
  const live = join(run, "lb1", ["/hits.local", "/bans"]);
  run.wait(200);
  expect(run.codes()).toContain("TABLE_DISPLACED");
  live.fill();
  expect(await run.save()).toBe(true);

  const { engine, codes } = await boot(disk.crashed(), run.clock.read());
  expect(codes()).toEqual([]);
  expect(["hits", "bans"].map((name) => tableOf(engine, name).size)).toEqual([1, 1]);
  expect(engine.catalog.tables).toHaveLength(MAX_TABLES);
  expect(engine.catalog.tableFor(plain("/more"))).toBeUndefined();
});
