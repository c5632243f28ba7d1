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
  world = new World(),
) {
  const sidecar = world.addSidecar(options);
  const { engine, notices } = sidecar;
  const machine = { ...at };
  let startMs = world.clock.nowMs;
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
    /** Of a key, or of the whole table. Returns the stamp that a node's clears must reach. */
    clear(name: string, key?: string) {
      const table = tableOf(engine, name);
      if (key === undefined) engine.eraser.clearTable(table, storage.now());
      else engine.eraser.clearKey(table, keyOf(key), storage.now());
      return engine.context.fleet.stamp;
    },
    forget(name: string) {
      engine.forget(engine.context.fleet.named(name)!, storage.now());
    },
  };
}

export type Booted = Awaited<ReturnType<typeof boot>>;

/** Kills stickd, and starts it on `disk` a second later. The nodes run on. */
export async function reboot({ world, clock, engine }: Booted, disk: Disk) {
  const [killed] = world.sidecars.splice(0);
  killed.isRunning = false;
  for (const node of world.nodes) node.hangUp(killed);
  world.clock.advance(1000);
  const run = await boot(disk, clock.read(), engine.options, world);
  for (const node of world.nodes) node.redial();
  return run;
}
