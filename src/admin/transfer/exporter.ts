/**
 * Writes the engine's state as lines, in slices. Keys are caught at different moments, each as a
 * whole. The nodes, tables and fields are those of the moment at which the export began.
 */
import { setImmediate as nextTurn } from "node:timers/promises";
import { formatField, type TableDefinition } from "../../protocol/definition.js";
import { escapeWord } from "../../protocol/text.js";
import type { Table } from "../../sync/store/catalog.js";
import type { Engine } from "../../sync/engine.js";
import { SELF } from "../../sync/fleet/fleet.js";
import { fieldsOf } from "../../sync/values/layout.js";
import { isForever } from "../../sync/values/lifetime.js";
import type { SharedTable } from "../../sync/store/shared-table.js";
import type { SummedTable } from "../../sync/store/summed-table.js";
import { NONE, Scan, type Rows } from "../../table/rows.js";
import { columnsOf, readValue, type Column } from "../tables/columns.js";
import { findTable } from "../tables/directory.js";
import type { Running } from "../tables/table-commands.js";
import { TableView } from "../tables/view.js";
import type { Data, Definition, Line, NodeLine, TableLine } from "./format.js";
import { LATEST_TIME, VERSION } from "./format.js";
import { wallOffsetMs } from "./wall-clock.js";

/** A slice ends at either. That is about 2 ms of work. */
const SLICE_ROWS = 1024;
const SLICE_LENGTH = 64 * 1024;

function definitionOf({ catalog }: Engine, definition: TableDefinition): Definition {
  const { name, keyType, keySize, expireMs, fields } = definition;
  const { role, stem } = catalog.assignmentOf(name);
  const store = fields.map(formatField);
  return {
    name: escapeWord(name),
    keyType,
    keySize,
    expireMs,
    store,
    role,
    storedAs: escapeWord(stem),
  };
}

function byName(a: { name: string }, b: { name: string }): number {
  return Number(a.name > b.name) - Number(a.name < b.name);
}

/** Every known node, with its definitions of the given tables or of all. */
export function nodeLines(engine: Engine, only?: readonly Table[]): NodeLine[] {
  return [...engine.context.fleet.nodes].sort(byName).map(({ name, tables }) => ({
    type: "node",
    name: escapeWord(name),
    tables: tables
      ?.filter((own) => only?.some((table) => engine.catalog.find(own) === table) ?? true)
      .sort(byName)
      .map((own) => definitionOf(engine, own)),
  }));
}

function tableLine(table: Table, label: string): TableLine {
  const { name, keyType, keySize } = table.identity;
  return {
    type: "table",
    table: label,
    kind: table.kind,
    name: escapeWord(name),
    keyType,
    keySize,
    store: fieldsOf(table.layout.cells).map(formatField),
    relayed: table.kind === "shared" ? table.hasRelayed : undefined,
  };
}

/** `conn_cur` describes a live process, and is never restored. */
function lasting(columns: readonly Column[]): Column[] {
  return columns.filter(({ cell }) => cell.kind !== "gauge");
}

class TableExport {
  readonly head: TableLine;
  private readonly view: TableView;
  private readonly columns: Column[];
  private readonly nodeIds: ReadonlySet<number>;
  private readonly offsetMs: number;

  constructor(
    private readonly running: Running,
    private readonly table: Table,
    label: string,
  ) {
    const { context } = running.engine;
    this.head = tableLine(table, label);
    this.view = new TableView(table, context);
    this.columns = lasting(columnsOf((table.kind === "shared" ? table : table.parts).layout));
    this.nodeIds = new Set([SELF, ...[...context.fleet.nodes].map(({ id }) => id)]);
    this.offsetMs = wallOffsetMs(running);
  }

  *slices(): Generator<string[]> {
    const { table } = this;
    for (const scan = new Scan(table.rows); !scan.isDone;) {
      const nowMs = this.running.now();
      const lines = [];
      for (let count = 0, length = 0; count < SLICE_ROWS && length < SLICE_LENGTH; count++) {
        const row = scan.next();
        if (row === NONE) break;
        const line =
          table.kind === "shared" ? this.entry(table, row, nowMs) : this.sum(table, row, nowMs);
        if (!line) continue;
        const text = JSON.stringify(line);
        lines.push(text);
        length += text.length;
      }
      yield lines;
    }
  }

  private entry(table: SharedTable, row: number, nowMs: number): Line | undefined {
    if (table.ends.get(row) <= nowMs) return undefined;
    return {
      type: "entry",
      table: this.head.table,
      key: this.view.keyOf(row),
      endsAt: this.endsAt(table.ends.get(row), nowMs),
      setBy: this.view.peerName(table.originOf(row)),
      mixed: table.isMixed(row) || undefined,
      data: this.dataOf(table.rows, row, this.columns),
    };
  }

  private sum(table: SummedTable, key: number, nowMs: number): Line | undefined {
    const { fleet } = this.running.engine.context;
    const { view } = this;
    const parts = [];
    for (let part = table.parts.firstOf(key); part !== NONE; part = table.parts.after(part)) {
      const nodeId = table.parts.nodeOf(part);
      const endMs = table.parts.endOf(part);
      const isKnown = this.nodeIds.has(nodeId) && (nodeId === SELF || fleet.withId(nodeId));
      if (!isKnown || endMs <= nowMs) continue;
      const data = this.dataOf(table.parts.rows, part, this.columns);
      parts.push({ peer: view.peerName(nodeId), endsAt: this.endsAt(endMs, nowMs), data });
    }
    if (parts.length === 0) return undefined;
    parts.sort((a, b) => (a.peer < b.peer ? -1 : 1));
    const tags = view.columns.flatMap((column) => {
      const { kind } = column.cell;
      const tag = kind === "tag" || kind === "serverId" ? table.tags.tagOf(column.cell) : undefined;
      if (!tag || table.tags.authorOf(key, tag) === 0) return [];
      const names = kind === "tag" ? [] : view.columns.filter(({ name }) => name === "server_key");
      return {
        data: this.dataOf(table.rows, key, [column, ...names]),
        setBy: view.peerName(table.tags.authorOf(key, tag)),
        setAt: this.wallTime(table.tags.changedAtMs(key, tag)),
      };
    });
    const line = { type: "sum", table: this.head.table, key: view.keyOf(key), parts } as const;
    return tags.length > 0 ? { ...line, tags } : line;
  }

  private endsAt(endMs: number, nowMs: number): number | null {
    return isForever(endMs - nowMs) ? null : this.wallTime(endMs);
  }

  /** Within what `import` takes, since one bad line would make it refuse the whole file. */
  private wallTime(engineMs: number): number {
    return Math.max(0, Math.min(engineMs + this.offsetMs, LATEST_TIME));
  }

  private dataOf(rows: Rows, row: number, columns: readonly Column[]): Data {
    const data: Data = {};
    for (const { name, cell } of columns) {
      if (cell.kind !== "rate") {
        data[name] = readValue(rows, row, cell, this.running.engine.context.names, 0);
        continue;
      }
      const curr = rows.get(row, cell.column);
      const prev = rows.get(row, cell.column + 1);
      const startedAt = this.wallTime(rows.getTime(row, cell.startColumn));
      data[name] = curr + prev > 0 ? { curr, prev, startedAt } : { curr, prev };
    }
    return data;
  }
}

/** Yields a slice of lines per turn of the event loop, and only when asked. Some may be empty. */
export async function* exportLines(running: Running, name?: string): AsyncGenerator<string[]> {
  const { engine } = running;
  const only = name === undefined ? undefined : findTable(engine, name).stores;
  const rivals = new Map<string, number>();
  const exports = (only ?? engine.catalog.tables)
    .filter((table) => table.size > 0)
    .sort((a, b) => byName(a.identity, b.identity))
    .map((table) => {
      const label = escapeWord(table.identity.name);
      const count = (rivals.get(label) ?? 0) + 1;
      rivals.set(label, count);
      return new TableExport(running, table, count > 1 ? `${label} ${count}` : label);
    });
  const head: Line[] = [
    { type: "export", version: VERSION },
    ...nodeLines(engine, only),
    ...exports.map((each) => each.head),
  ];
  yield head.map((line) => JSON.stringify(line));
  for (const each of exports) {
    for (const slice of each.slices()) {
      yield slice;
      await nextTurn();
    }
  }
  yield [JSON.stringify({ type: "end" })];
}
