/**
 * Writes the engine's state as lines, in slices. Keys are caught at different moments, each as a
 * whole. The nodes, tables and fields are those of the moment at which the export began.
 */
import { setImmediate as nextTurn } from "node:timers/promises";
import { remembered } from "../../config/groups.js";
import { formatField, type TableDefinition } from "../../protocol/definition.js";
import { escapeWord } from "../../protocol/text.js";
import {
  Door,
  isForever,
  isNameFor,
  type Author,
  type Engine,
  type TableHandle,
  type TableRecord,
  type Values,
} from "../../sync/index.js";
import { columnsOf, readValue, type Column } from "../tables/columns.js";
import { findTable } from "../tables/directory.js";
import type { Running } from "../tables/table-commands.js";
import { authorName, TableView } from "../tables/view.js";
import type { Data, Definition, Line, NodeLine, SumLine, TableLine } from "./format.js";
import { LATEST_TIME, VERSION, wireName } from "./format.js";
import type { KnownNode } from "./show-table.js";
import { wallOffsetMs } from "./wall-clock.js";

/** A slice ends at either. That is about 2 ms of work. */
const SLICE_KEYS = 1024;
const SLICE_LENGTH = 64 * 1024;

function definitionOf(door: Door, definition: TableDefinition): Definition {
  const { name, keyType, keySize, expireMs, fields } = definition;
  const { role, stem } = door.assignmentOf(name);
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
export function nodeLines(door: Door, only?: readonly TableHandle[]): NodeLine[] {
  return door
    .describeNodes()
    .sort(byName)
    .map(({ name, tables }) => ({
      type: "node",
      name: escapeWord(name),
      tables: tables
        ?.filter((own) => only?.some((table) => door.findTable(own) === table) ?? true)
        .sort(byName)
        .map((own) => definitionOf(door, own)),
    }));
}

/** The nodes, with what the settings say of their tables and the wire does not. */
export function knownNodes(engine: Engine): KnownNode[] {
  const scaled = engine.options.tables.filter(({ bratesFactor }) => bratesFactor !== undefined);
  const factors = new Map<string, number | undefined>();
  const factorOf = (name: string): number | undefined =>
    remembered(factors, name, () => scaled.find((own) => isNameFor(own.name, name))?.bratesFactor);
  return nodeLines(new Door(engine)).map((node) => ({
    ...node,
    tables: node.tables?.map((own) => ({ ...own, bratesFactor: factorOf(wireName(own.name)) })),
  }));
}

function tableLine({ kind, identity, fields, hasRelayed }: TableRecord, label: string): TableLine {
  const { name, keyType, keySize } = identity;
  return {
    type: "table",
    table: label,
    kind,
    name: escapeWord(name),
    keyType,
    keySize,
    store: fields.map(formatField),
    relayed: kind === "shared" ? hasRelayed : undefined,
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
  private readonly authors: ReadonlySet<Author>;
  private readonly offsetMs: number;

  constructor(
    private readonly running: Running,
    door: Door,
    table: TableHandle,
    label: string,
  ) {
    this.head = tableLine(door.describeTable(table), label);
    this.view = new TableView(door, table);
    this.columns = lasting(columnsOf(this.view.reader.partCells()));
    this.authors = new Set<Author>(door.describeNodes().map(({ handle }) => handle)).add(
      "operator",
    );
    this.offsetMs = wallOffsetMs(running);
  }

  *slices(): Generator<string[]> {
    const { reader } = this.view;
    for (const { end } = reader; reader.position < end;) {
      const nowMs = this.running.now();
      const lines = [];
      for (let count = 0, length = 0; count < SLICE_KEYS && length < SLICE_LENGTH; count++) {
        if (!reader.next(end)) break;
        const line = this.head.kind === "shared" ? this.entry(nowMs) : this.sum(nowMs);
        if (!line) continue;
        const text = JSON.stringify(line);
        lines.push(text);
        length += text.length;
      }
      yield lines;
    }
  }

  private entry(nowMs: number): Line | undefined {
    const { reader } = this.view;
    const endMs = reader.endMs(nowMs);
    if (endMs <= nowMs) return undefined;
    return {
      type: "entry",
      table: this.head.table,
      key: this.view.key(),
      endsAt: this.endsAt(endMs, nowMs),
      setBy: authorName(reader.author()),
      mixed: reader.isMixed || undefined,
      data: this.dataOf(reader.values, this.columns),
    };
  }

  private sum(nowMs: number): Line | undefined {
    const { view } = this;
    const parts: SumLine["parts"] = [];
    view.reader.eachPart((values, author, endMs) => {
      if ((!this.authors.has(author) && author !== "kept") || endMs <= nowMs) return;
      const data = this.dataOf(values, this.columns);
      parts.push({ peer: authorName(author), endsAt: this.endsAt(endMs, nowMs), data });
    });
    if (parts.length === 0) return undefined;
    parts.sort((a, b) => (a.peer < b.peer ? -1 : 1));
    const tags = view.columns.flatMap((column) => {
      const { kind } = column.cell;
      const change = (kind === "tag" || kind === "serverId") && view.reader.tagChange(column.cell);
      if (!change) return [];
      const names = kind === "tag" ? [] : view.columns.filter(({ name }) => name === "server_key");
      return {
        data: this.dataOf(view.reader.values, [column, ...names]),
        setBy: authorName(change.author),
        setAt: this.wallTime(change.atMs),
      };
    });
    const line = { type: "sum", table: this.head.table, key: view.key(), parts } as const;
    return tags.length > 0 ? { ...line, tags } : line;
  }

  private endsAt(endMs: number, nowMs: number): number | null {
    return isForever(endMs - nowMs) ? null : this.wallTime(endMs);
  }

  /** Within what `import` takes, since one bad line would make it refuse the whole file. */
  private wallTime(engineMs: number): number {
    return Math.max(0, Math.min(engineMs + this.offsetMs, LATEST_TIME));
  }

  private dataOf(values: Values, columns: readonly Column[]): Data {
    const data: Data = {};
    for (const { name, cell } of columns) {
      if (cell.kind !== "rate") {
        data[name] = readValue(values, cell, 0);
        continue;
      }
      const { curr, prev, startMs } = values.rate(cell);
      const startedAt = this.wallTime(startMs);
      data[name] = curr + prev > 0 ? { curr, prev, startedAt } : { curr, prev };
    }
    return data;
  }
}

/** Yields a slice of lines per turn of the event loop, and only when asked. Some may be empty. */
export async function* exportLines(running: Running, name?: string): AsyncGenerator<string[]> {
  const door = new Door(running.engine);
  while (door.isMoving) await nextTurn();
  const only = name === undefined ? undefined : findTable(door, name).stores;
  const rivals = new Map<string, number>();
  const exports = (only ?? door.tables)
    .filter((table) => table.size > 0)
    .sort((a, b) => byName(a.identity, b.identity))
    .map((table) => {
      const label = escapeWord(table.identity.name);
      const count = (rivals.get(label) ?? 0) + 1;
      rivals.set(label, count);
      return new TableExport(running, door, table, count > 1 ? `${label} ${count}` : label);
    });
  const head: Line[] = [
    { type: "export", version: VERSION },
    ...nodeLines(door, only),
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
