/**
 * Takes an export into the running engine, in slices. The nodes and tables come first, and are held
 * against this sidecar before anything changes.
 *
 * A connected node is treated as one that has lost its tables: its reports cannot lower what is
 * imported, and at the end it is read again and sent what it lacks.
 */
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { Table } from "../../sync/store/catalog.js";
import type { Link } from "../../sync/link/link.js";
import { CommandError } from "../tables/errors.js";
import type { Running } from "../tables/table-commands.js";
import { Checker, type Item } from "./checker.js";
import { checkFit, plainLocalsWith } from "./conflicts.js";
import { badLine, fieldsIn, parseLine, toDefinition, wireName } from "./format.js";
import type { NodeLine, TableLine } from "./format.js";
import { wallOffsetMs } from "./wall-clock.js";
import { ItemWriter } from "./writer.js";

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

class Import {
  readonly counts = { imported: 0, expired: 0, evicted: 0 };
  private readonly releases = new Map<Link, (nowMs: number) => void>();
  private readonly opened = new Map<TableLine, Table>();
  private hasBegun = false;

  constructor(
    private readonly running: Running,
    private readonly checker: Checker,
  ) {}

  async apply(items: readonly Item[]): Promise<void> {
    const { running, counts } = this;
    const { engine } = running;
    // A `clear table` that came first must not take the new entries with it.
    while (engine.eraser.isBusy) await sleep(POLL_MS);
    const nowMs = running.now();
    if (!this.hasBegun) this.begin(nowMs);
    for (const link of engine.links) {
      if (!this.releases.has(link)) this.releases.set(link, link.holdRestore(nowMs));
    }
    // A table is dropped whenever it is empty and unused, also between two slices.
    for (const [line, table] of this.opened) {
      if (!engine.catalog.tables.includes(table)) this.opened.delete(line);
    }
    const writer = new ItemWriter(engine.context, nowMs, wallOffsetMs(running));
    for (const item of items) {
      const table = this.opened.get(item.table) ?? this.open(item.table);
      const { evictions } = table;
      counts[writer.write(table, item) ? "imported" : "expired"]++;
      counts.evicted += table.evictions - evictions;
    }
    running.wake();
    await nextTurn();
  }

  end(): void {
    if (!this.hasBegun) return;
    const { engine } = this.running;
    const nowMs = this.running.now();
    engine.survey(nowMs);
    for (const [link, release] of this.releases) if (engine.links.includes(link)) release(nowMs);
    this.running.wake();
  }

  private begin(nowMs: number): void {
    const { engine } = this.running;
    const { tables } = this.checker;
    const nodes = [...this.checker.nodes.values()];
    checkFit(engine, nodes, tables);
    this.hasBegun = true;
    for (const line of nodes) this.admit(line, nowMs);
    // A table that was relayed must be there before the roles are worked out, to stay shared.
    for (const line of tables) if (line.relayed) this.open(line);
    this.opened.clear();
    engine.catalog.roles.plainLocals = plainLocalsWith(engine, nodes);
    engine.survey(nowMs);
  }

  /** What a node has said itself about a table outranks the file. */
  private admit({ name, tables }: NodeLine, nowMs: number): void {
    const { engine } = this.running;
    const node = engine.context.fleet.admit(wireName(name));
    if (!node || engine.links.some((link) => link.node === node)) return;
    node.absentSinceMs ??= nowMs;
    if (!tables) return;
    const all = [...tables.map(toDefinition), ...(node.tables ?? [])];
    node.tables = [...new Map(all.map((own) => [own.name, own])).values()];
    node.isListing = false;
  }

  private open(line: TableLine): Table {
    const { catalog, context } = this.running.engine;
    const { kind, keyType, keySize } = line;
    const table = catalog.open(kind, { name: wireName(line.name), keyType, keySize });
    if (!table) throw new CommandError("CONFLICT", "the limit on tables is reached");
    if (table.kind === "summed") {
      table.extend(fieldsIn(line.store));
    } else {
      table.layout.extend(fieldsIn(line.store));
      table.hasRelayed ||= line.relayed === true;
    }
    // This gives it the cap and `persist` that the settings have for it.
    const definitions = [...context.fleet.nodes].flatMap((node) => node.tables ?? []);
    const definition = definitions.find((own) => catalog.find(own) === table);
    if (definition) catalog.tableFor(definition);
    this.opened.set(line, table);
    return table;
  }
}

/**
 * Each batch takes one turn of the event loop. Resolves once the entries are on disk. A bad line
 * stops it halfway, so check the input beforehand.
 */
export async function importLines(
  running: Running,
  batches: AsyncIterable<readonly string[]>,
): Promise<ImportResult> {
  const checker = new Checker();
  const job = new Import(running, checker);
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
    job.end();
  }
  return { ...job.counts, stored: await running.commit() };
}
