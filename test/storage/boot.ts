/** An engine with storage among model nodes, on a machine whose clocks a test sets. */
import { Entry } from "../../src/protocol/entry.js";
import type { ClockReading } from "../../src/records/format.js";
import type { Disk } from "../../src/storage/disk.js";
import { Storage } from "../../src/storage/storage.js";
import type { Engine } from "../../src/sync/engine.js";
import type { EngineOptions } from "../../src/sync/fleet/options.js";
import type { TableConfig } from "../simulation/stick-table.js";
import { World } from "../simulation/world.js";

export const FIRST_START = { wallMs: Date.UTC(2026, 0, 1), uptimeMs: 5_000_000, bootId: "first" };

export function later(from: ClockReading, spanMs: number) {
  return { ...from, wallMs: from.wallMs + spanMs, uptimeMs: from.uptimeMs + spanMs };
}

export function keyOf(text: string) {
  const key = new Entry();
  key.keyBytes = Buffer.from(text, "latin1");
  key.keyLength = text.length;
  return key;
}

export function tableOf({ catalog }: Engine, name: string) {
  return catalog.tables.find(({ identity }) => identity.name.replace("/", "") === name)!;
}

export async function boot(
  disk: Disk,
  at: ClockReading = FIRST_START,
  options: Partial<EngineOptions> = {},
) {
  const world = new World();
  const sidecar = world.addSidecar(options);
  const { engine, notices } = sidecar;
  const machine = { ...at };
  let startMs = 0;
  const elapsedMs = () => world.clock.nowMs - startMs;
  const clock = { elapsedMs, read: () => later(machine, elapsedMs()) };
  const storage = await Storage.open(engine, disk, clock, (notice) => notices.push(notice));
  world.clock.nowMs = startMs = storage.now();
  const wait = (spanMs = 20) => {
    sidecar.wake();
    world.clock.advance(spanMs);
  };
  return {
    world,
    engine,
    notices,
    storage,
    machine,
    clock,
    wait,
    codes: () => notices.map(({ code }) => code),
    addNodes(...configs: TableConfig[][]) {
      const nodes = configs.map((tables) => world.addNode(tables));
      world.settle();
      return nodes;
    },
    /** Lets what is on its way arrive, and commits it. */
    async save() {
      wait();
      const isStored = await storage.commit();
      await storage.idle();
      wait();
      return isStored;
    },
    /** Of a key, or of the whole table. */
    clear(name: string, key?: string) {
      const table = tableOf(engine, name);
      if (key === undefined) return engine.eraser.clearTable(table, storage.now());
      return engine.eraser.clearKey(table, keyOf(key), storage.now());
    },
  };
}

export type Booted = Awaited<ReturnType<typeof boot>>;
