/** A sidecar without sockets or timers, and the proof that it still works after odd input. */
import assert from "node:assert/strict";
import { Commands } from "../../src/admin/commands.js";
import { parseRequest } from "../../src/admin/socket/grammar.js";
import { answer } from "../../src/admin/socket/replies.js";
import { textOf } from "../../src/admin/socket/text.js";
import { CommandError } from "../../src/admin/tables/errors.js";
import { Checker } from "../../src/admin/transfer/checker.js";
import { exportLines } from "../../src/admin/transfer/exporter.js";
import { parseLine } from "../../src/admin/transfer/format.js";
import type { Exchange } from "../../src/cluster/exchange.js";
import { Ledger } from "../../src/peers/status.js";
import { PeerError, type CloseReason } from "../../src/protocol/errors.js";
import type { Hello } from "../../src/protocol/handshake.js";
import { Session, type SessionHost } from "../../src/protocol/session.js";
import { Storage } from "../../src/storage/storage.js";
import { Engine } from "../../src/sync/engine.js";
import type { Notice } from "../../src/notice.js";
import { DEFAULT_ENGINE_OPTIONS, type EngineOptions } from "../../src/sync/fleet/options.js";
import { Bench, frame, hex, latin1, u32 } from "../protocol/wire.js";
import { Dice } from "../simulation/clock.js";
import { FIRST_START, later } from "../storage/boot.js";
import { MemoryDisk } from "../storage/memory-disk.js";
import { CONVERSATION } from "./corpus.js";
import { checkMemory, checkPrintable, expected } from "./oracle.js";

/** A few dozen rows need a few slices. An engine that is still due after this many never rests. */
const MAX_SLICES = 1000;

export type Files = Record<string, Buffer>;

export interface Connection {
  readonly session: Session;
  /** Decodes what the sidecar sends. */
  readonly far: Bench;
  end?: CloseReason;
}

export const helloOf = (name: string) => latin1(`HAProxyS 2.1\nstickd\n${name} 42 1\n`);

export class Rig {
  readonly notices: Notice[] = [];
  readonly notify = (notice: Notice) => void this.notices.push(notice);
  readonly engine: Engine;
  readonly disk: MemoryDisk;
  storage!: Storage;
  commands!: Commands;
  exchange: Exchange | undefined;
  private readonly connections = new Map<string, Connection>();
  private elapsedMs = 0;

  private constructor(files: Files, options: Partial<EngineOptions>) {
    const all = { ...DEFAULT_ENGINE_OPTIONS, ...options };
    this.engine = new Engine(all, this.notify, new Dice(1).fraction);
    this.disk = new MemoryDisk(files);
  }

  static async open(files: Files, options: Partial<EngineOptions> = {}): Promise<Rig> {
    const rig = new Rig(files, options);
    const { engine, disk, notify } = rig;
    const clock = { elapsedMs: () => rig.elapsedMs, read: () => later(FIRST_START, rig.elapsedMs) };
    const storage = (rig.storage = await Storage.open(engine, disk, clock, notify));
    const network = {
      status: () => new Ledger().status(0),
      refusedCallers: () => [],
      wake: () => rig.work(),
    };
    const settings = { name: "stickd", dataDir: "/data" };
    rig.commands = new Commands({ engine, storage, network, settings });
    return rig;
  }

  /** With `ownHello` the sidecar dials. */
  connect(ownHello?: Hello): Connection {
    const host: SessionHost = {
      open: (hello, output, nowMs) => {
        const name = ownHello ? hello.called : hello.caller;
        this.connections.get(name)?.session.close({ code: "REPLACED" }, nowMs);
        const listener = this.engine.connect(name, "fuzz", output, nowMs);
        if (!listener) throw new PeerError("TOO_MANY_NODES");
        this.connections.set(name, connection);
        return listener;
      },
      unusableTable: () => undefined,
      closed: (reason) => (connection.end = reason),
    };
    const far = new Bench(ownHello ? undefined : DIALLED);
    const connection: Connection = {
      session: new Session(host, this.storage.now(), ownHello),
      far,
    };
    return connection;
  }

  join(name: string, frames = CONVERSATION): Connection {
    const connection = this.connect();
    connection.session.receive(Buffer.concat([helloOf(name), ...frames]), this.storage.now());
    this.work();
    return connection;
  }

  /** Lets time pass, and runs the engine until it rests. */
  work(spanMs = 0): void {
    this.elapsedMs += spanMs;
    const nowMs = this.storage.now();
    for (let slices = 0, dueMs = nowMs; !(dueMs > nowMs); slices++) {
      assert(slices < MAX_SLICES, "the engine never comes to rest");
      dueMs = Math.min(this.exchange?.work(nowMs) ?? Infinity, this.engine.work(nowMs));
      for (const { session, far, end } of this.connections.values()) {
        const bytes = session.take(nowMs);
        if (!bytes || end) continue;
        assert.equal(far.feed(bytes).end, undefined, "a node cannot read what it is sent");
        dueMs = nowMs;
      }
    }
  }

  /** After whatever came before: it serves nodes, lists, exports, stores, and lets entries end. */
  async prove(): Promise<void> {
    checkMemory();
    this.work(150);
    assert.equal(this.join("lb1").end, undefined);
    const newcomer = this.join("newcomer", NEW_BAN);
    const listener = this.join("listener", [NEW_BAN[0], FINISHED]);
    this.work(150);
    assert.equal(newcomer.end, undefined);
    assert.deepEqual(listener.far.peer.updates.at(-1)?.values, [7], "a new entry is not relayed");
    await this.list();
    await this.export();
    await this.reload();
    this.storage.requestSnapshot();
    await this.reload();
    checkMemory();
    for (const spanMs of [11_000, 2 ** 31]) this.work(spanMs);
    assert(await this.storage.close());
  }

  async export(): Promise<string[]> {
    const lines = [];
    for await (const slice of exportLines(this.commands.running)) lines.push(...slice);
    checkPrintable(lines.join("\n"));
    const checker = new Checker();
    for (const line of lines) {
      try {
        checker.take(parseLine(line));
      } catch (cause) {
        assert.fail(`import refuses a line of the export: ${cause}\n${line.slice(0, 2000)}`);
      }
    }
    return lines;
  }

  private async list(): Promise<void> {
    const tables = this.commands.tables().map(({ name }) => ["table", name]);
    for (const words of [["peers"], ["table"], ...tables]) {
      try {
        for await (const reply of answer(this.commands, parseRequest(["show", ...words])))
          checkPrintable(textOf(reply).join("\n"));
      } catch (error) {
        checkPrintable(expected(error, CommandError).message);
      }
    }
  }

  /** What a sidecar writes, the next one must read. */
  private async reload(): Promise<void> {
    const { disk, storage } = this;
    assert(await storage.commit());
    await storage.idle();
    const { notices } = await Rig.open(disk.contents, this.engine.options);
    assert.deepEqual(
      notices.filter(({ code }) => code === "STORAGE_DAMAGED"),
      [],
    );
  }
}

const DIALLED: Hello = { version: "2.1", called: "stickd", caller: "far", pid: 1 };
const FINISHED = hex("0001");
const NEW_BAN = [
  frame(0x82, 1, "/proof", 6, 9, 2, 60_000),
  FINISHED,
  frame(0x80, u32(1), "mallory", 7),
];

/** A data folder that these nodes have filled. */
export async function folderOf(nodes: Record<string, Buffer[]>): Promise<Files> {
  const rig = await Rig.open({});
  for (const [name, frames] of Object.entries(nodes)) rig.join(name, frames);
  await rig.storage.close();
  return rig.disk.contents;
}

export const FILLED = await folderOf({ lb1: CONVERSATION, lb2: CONVERSATION });

/** Settings under which other code runs. */
export const OPTIONS: readonly Partial<EngineOptions>[] = [
  {},
  { writeTo: "native" },
  { writeTo: "emulate" },
  { maxEntries: 2, tables: [{ name: "t.clust", connCurAs: "gpc[1]" }] },
];
