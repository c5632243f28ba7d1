/**
 * Turns saved output of `show table`, HAProxy's or stickd's, into the lines of an export. It shows
 * neither key size nor `expire`, so each table must be one that a node has defined to stickd.
 */
import { groupBy } from "../../config/groups.js";
import { escapeWord, toWireText } from "../../protocol/text.js";
import { isTagKind } from "../../sync/index.js";
import { counted } from "../status/problem.js";
import type { Column } from "../tables/columns.js";
import { OPERATOR_NAME } from "../tables/view.js";
import { columnsFor } from "./checker.js";
import { readDumpLine, unknownLine, type Header, type Row } from "./dump-lines.js";
import { badLine, plainName, quote, VERSION } from "./format.js";
import type { Data, Definition, Line, NodeLine, TableLine } from "./format.js";

type KnownTable = Definition & { readonly bratesFactor?: number | undefined };

export interface KnownNode extends NodeLine {
  readonly tables?: KnownTable[];
}

export interface ShowTableOptions {
  /** As the sidecar knows them. */
  readonly nodes: readonly KnownNode[];
  /** The node that the output is from. */
  readonly peer: string | undefined;
  /** When it was saved, in ms since 1970. */
  readonly savedAt: number;
}

interface Section {
  readonly definition: Definition;
  readonly table: TableLine;
  /** By the dump's name. In HAProxy's, `gpc0` and `gpc[0]` share one, and are told apart by their order. */
  readonly columns: ReadonlyMap<string, Column[]>;
  /** stickd shows a pair's sums, of which only the tags can be taken. */
  readonly isTotals: boolean;
  readonly bratesFactor: number;
  fieldCount?: number;
}

function haproxyName({ cell: { type, element, periodMs } }: Column): string {
  const name = type.isArray ? type.name.replace(/^gp./, `$&${element}`) : type.name;
  return type.kind === "rate" ? `${name}(${periodMs})` : name;
}

export class ShowTable {
  /** What the operator should know, though it is no error. */
  readonly notes = new Set<string>();
  private readonly tables = new Map<string, TableLine>();
  private header: Header | undefined;
  /** Undefined for a table that is left out. */
  private section: Section | undefined;
  private rows = 0;

  constructor(private readonly options: ShowTableOptions) {}

  begin(): Line[] {
    const { peer, nodes } = this.options;
    const head: Line = { type: "export", version: VERSION };
    if (peer === undefined) return [head];
    if (!nodes.some(({ name }) => name === peer)) {
      this.notes.add(`no node ${peer} has connected so far, so it counts as a new one`);
    }
    return [head, { type: "node", name: peer }];
  }

  /** `isOpen`: the input ends with this line, and no line ending follows it. */
  take(text: string, isOpen = false): Line[] {
    const line = readDumpLine(text);
    if (line.kind === "other") return [];
    if (line.kind === "header") return this.open(line);
    const { section, header } = this;
    if (isOpen && header) this.checkCut(header, line.kind === "row");
    if (line.kind !== "row") throw unknownLine(text, !header);
    if (!header) throw badLine('an entry needs the "# table:" line of its table above it');
    this.rows++;
    return section ? this.entry(section, line) : [];
  }

  end(): Line[] {
    this.close();
    if (this.tables.size > 0) return [{ type: "end" }];
    throw badLine([...this.notes].at(-1) ?? 'there is no "# table:" line');
  }

  /** A number that was cut looks like any other, so the missing line ending has to tell. */
  private checkCut({ used }: Header, isRow: boolean): void {
    if (!isRow || this.rows + 1 < used) {
      throw badLine(
        `the dump is cut short: it stops inside entry ${this.rows + 1}, and says used:${used}; ` +
          "save it again, or end the line if it is whole",
      );
    }
    this.notes.add("the last line has no line ending: if the dump was cut there, so is its value");
  }

  /** A filter, or entries that expire during the dump, also leave fewer than `used`. */
  private close(): void {
    const { header, section, rows } = this;
    if (!header || !section || rows >= header.used) return;
    const { name } = section.definition;
    this.notes.add(
      `${name} says used:${header.used} but lists ${rows}: unless it was filtered, the dump is cut short`,
    );
  }

  private open(header: Header): Line[] {
    this.close();
    [this.header, this.section, this.rows] = [header, undefined, 0];
    const { keyType, isOwn } = header;
    // The name of a peers section is not on the wire.
    const name = plainName(header.name.slice(Math.max(0, header.name.indexOf("/"))));
    const definition = keyType === "-" ? undefined : this.definitionOf(name, keyType);
    if (!definition || definition.role === "ignored")
      return this.leaveOut(name, "stickd ignores it");
    const { role, storedAs, keySize, store } = definition;
    const kind = role === "shared" ? "shared" : "summed";
    const all = columnsFor(store, kind);
    const isTotals = isOwn && kind === "summed";
    if (isTotals) {
      const why = 'they are sums, which would count twice; "stickd export" keeps each node\'s';
      if (!all.some(({ cell }) => isTagKind(cell.kind)))
        return this.leaveOut(`${name}'s counts`, why, "are");
      if (all.some(({ cell }) => !isTagKind(cell.kind)))
        this.leaveOut(`${name}'s counts`, why, "are");
    } else if (role === "cluster" || role === "others") {
      return this.leaveOut(name, "it holds sums; import the local tables");
    } else if (role === "local" && this.options.peer === undefined) {
      throw badLine(`${name} is a local table: name the node that it is from with --peer`);
    }
    const label = `${name} ${keyType}`;
    const known = this.tables.get(label);
    const shape = { name: storedAs, keyType: definition.keyType, keySize, store };
    const table = known ?? { type: "table", table: label, kind, ...shape };
    this.tables.set(label, table);
    const columns = groupBy(all, isOwn ? (column) => column.name : haproxyName);
    const bratesFactor = isOwn ? 1 : (definition.bratesFactor ?? 1);
    this.section = { definition, table, columns, isTotals, bratesFactor };
    return known ? [] : [table];
  }

  private leaveOut(what: string, why: string, verb = "is"): Line[] {
    this.notes.add(`${what} ${verb} left out: ${why}`);
    return [];
  }

  private definitionOf(name: string, keyType: string): KnownTable {
    const { nodes, peer } = this.options;
    const named = [...nodes.filter((node) => node.name === peer), ...nodes]
      .flatMap(({ tables = [] }) => tables)
      .filter((table) => table.name === name);
    const definition = named.find((table) => table.keyType === keyType);
    if (definition) return definition;
    throw badLine(
      named.length > 0
        ? `${name} has keys of type ${named[0].keyType} in the fleet, not ${keyType}`
        : `stickd does not know the table ${name}, and "show table" gives no key size or expire: ` +
            "connect a node that has the table, then import again",
    );
  }

  private entry(section: Section, { key, leftMs, fields }: Row): Line[] {
    const { peer, savedAt } = this.options;
    const { expireMs } = section.definition;
    const { table, kind } = section.table;
    const endsAt = expireMs === 0 ? null : savedAt + Math.min(leftMs, expireMs);
    const values = this.valuesOf(section, fields);
    const dataOf = (some: typeof values): Data =>
      Object.fromEntries(some.map(({ column, value }) => [column.name, value]));
    const data = dataOf(values);
    if (kind === "shared") return [{ type: "entry", table, key, endsAt, setBy: peer, data }];
    const setBy = section.isTotals ? OPERATOR_NAME : (peer ?? OPERATOR_NAME);
    const set = values.filter(
      ({ column: { cell }, value }) => isTagKind(cell.kind) && value !== "" && value !== "0",
    );
    const tags = [
      ...set.filter(({ column }) => column.cell.kind === "tag").map((value) => [value]),
      set.filter(({ column }) => column.cell.kind !== "tag"),
    ]
      .filter((group) => group.length > 0)
      .map((group) => ({ data: dataOf(group), setBy, setAt: savedAt }));
    if (section.isTotals && set.length === 0) return [];
    const part = { peer: setBy, endsAt, data: section.isTotals ? dataOf(set) : data };
    return [{ type: "sum", table, key, parts: [part], tags }];
  }

  private valuesOf(section: Section, fields: string): { column: Column; value: Data[string] }[] {
    const { name: table, store } = section.definition;
    const words = fields.split(/(?<!\\)\s+/).filter(Boolean);
    const seen = new Set<Column>();
    const values = words.flatMap((word) => {
      const [, name = "", text = ""] = /^([^=]+)=(.*)$/.exec(word) ?? [];
      if (!name) throw badLine(`expected FIELD=VALUE, not ${quote(word)}`);
      const column = section.columns.get(name)?.find((each) => !seen.has(each));
      // stickd shows the fields of both tables of a pair.
      if (!column && section.isTotals) return [];
      if (!column) throw badLine(`${table} stores ${store.join(",")}, not ${quote(name)}`);
      seen.add(column);
      return { column, value: this.valueOf(column, text, section) };
    });
    section.fieldCount ??= words.length;
    if (words.length === section.fieldCount) return values;
    throw badLine(
      `has ${counted(words.length, "value")}, and the table's first entry ${section.fieldCount}`,
    );
  }

  private valueOf({ name, cell }: Column, text: string, { bratesFactor }: Section): Data[string] {
    if (cell.kind === "serverKey") {
      if (this.header?.isOwn) return text;
      return text === "-" ? "" : escapeWord(toWireText(text));
    }
    if (cell.kind !== "rate") return text;
    // Only the reading is shown. It begins a period, as it does with HAProxy's `set table`.
    const factor = cell.type.name.startsWith("bytes_") ? bratesFactor : 1;
    const curr = Math.round(Number(text) / factor);
    if (/^\d+$/.test(text) && curr < 2 ** 32)
      return { curr, prev: 0, startedAt: this.options.savedAt };
    throw badLine(`${name} takes 0 to ${(2 ** 32 - 1) * factor}, not ${quote(text)}`);
  }
}
