/**
 * Takes an export into the running engine, in slices. The nodes and tables come first, and are held
 * against this sidecar before anything changes.
 */
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { escapeWord } from "../../protocol/text.js";
import { Door, type Import, type KeyRecord } from "../../sync/index.js";
import { FROM_LIBRARY, type Origin } from "../changes/origin.js";
import { CommandError } from "../tables/errors.js";
import type { Running } from "../tables/table-commands.js";
import { Checker } from "./checker.js";
import { checkFit } from "./conflicts.js";
import { badLine, parseLine, toNodeRecord, toTableRecord } from "./format.js";
import { wallOffsetMs } from "./wall-clock.js";

export interface ImportResult {
  readonly imported: number;
  /** Entries whose lifetime had run out. */
  readonly expired: number;
  /** Entries and parts that made room in a table at its cap. */
  readonly evicted: number;
  /** False if the disk is failing. */
  readonly stored: boolean;
}

const POLL_MS = 5;

function tableLimit(): CommandError {
  return new CommandError("CONFLICT", "the limit on tables is reached");
}

class Job {
  readonly writer: Import;
  private readonly door: Door;
  private hasBegun = false;

  constructor(
    private readonly running: Running,
    private readonly checker: Checker,
  ) {
    this.door = new Door(running.engine);
    this.writer = this.door.newImport();
  }

  async apply(records: readonly KeyRecord[]): Promise<void> {
    const { running } = this;
    // A `clear table` that came first must not take the new entries with it.
    while (this.door.isEmptying()) await sleep(POLL_MS);
    const nowMs = running.now();
    if (!this.hasBegun) this.begin(nowMs);
    if (!this.writer.apply(records, nowMs, wallOffsetMs(running))) throw tableLimit();
    running.wake();
    await nextTurn();
  }

  async end(origin: Origin): Promise<void> {
    if (!this.hasBegun) return;
    this.writer.end(this.running.now());
    this.running.wake();
    const tables = this.checker.tables.map((line) => escapeWord(toTableRecord(line).identity.name));
    const entries = this.writer.counts.imported;
    await this.running.logbook.record(origin, { command: "import", tables, entries });
  }

  private begin(nowMs: number): void {
    const { tables } = this.checker;
    const nodes = [...this.checker.nodes.values()];
    checkFit(this.door, nodes, tables);
    this.hasBegun = true;
    if (!this.writer.begin(nodes.map(toNodeRecord), tables.map(toTableRecord), nowMs))
      throw tableLimit();
  }
}

/**
 * Each batch takes one turn of the event loop. Resolves once the entries are on disk. A bad line
 * stops it halfway, so check the input beforehand.
 */
export async function importLines(
  running: Running,
  batches: AsyncIterable<readonly string[]>,
  origin = FROM_LIBRARY,
): Promise<ImportResult> {
  const checker = new Checker();
  const job = new Job(running, checker);
  let hasItems = false;
  try {
    for await (const lines of batches) {
      const items = [];
      for (const line of lines.filter(Boolean).map(parseLine)) {
        const item = checker.take(line);
        hasItems ||= item !== undefined;
        if (item) items.push(item);
        else if (hasItems && line.type !== "end")
          throw badLine("nodes and tables must come before the entries");
      }
      if (items.length > 0) await job.apply(items);
    }
    checker.finish();
    await job.apply([]);
  } finally {
    await job.end(origin);
  }
  return { ...job.writer.counts, stored: await running.commit() };
}
