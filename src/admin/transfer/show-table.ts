/**
 * Turns saved output of HAProxy's `show table` into the lines of an export. It shows neither key
 * size nor `expire`, so each table must be one that a node has defined to stickd.
 */
import { escapeWord, toWireText } from "../../protocol/text.js";
import { isTagKind } from "../../sync/index.js";
import type { Column } from "../tables/columns.js";
import { OPERATOR_NAME } from "../tables/view.js";
import { columnsFor } from "./checker.js";
import { badLine, plainName, quote, VERSION } from "./format.js";
import type { Data, Definition, Line, NodeLine, TableLine } from "./format.js";

const HEADER = /^# table: (\S+), type: (\w+), size: ?\d+, used: ?\d+/;
const ENTRY =
  /^(?:0x[\da-f]+:\s+)?key=((?:[^\\\s]|\\.)*)\s+use=-?\d+\s+exp=(\d{1,10})(?=\s|$)(?:\s+shard=\d+)?(.*)$/is;

/** Four times the longest key, escaped. On many megabytes `ENTRY` would overflow the stack. */
const MAX_LINE_MIB = 1;

export interface ShowTableOptions {
  /** As the sidecar knows them. */
  readonly nodes: readonly NodeLine[];
  /** The node that the output is from. */
  readonly peer: string | undefined;
  /** When it was saved, in ms since 1970. */
  readonly savedAt: number;
}

interface Section {
  readonly definition: Definition;
  readonly table: TableLine;
  /** By HAProxy's name. `gpc0` and `gpc[0]` share one, and are told apart by their order. */
  readonly columns: ReadonlyMap<string, Column[]>;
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
  private section: Section | "skipped" | undefined;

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

  take(written: string): Line[] {
    if (written.length > MAX_LINE_MIB << 20) throw badLine(`is over ${MAX_LINE_MIB} MiB`);
    // The runtime API's prompt is in output that was saved from an interactive session.
    const text = written.replace(/^>\s*/, "");
    const header = HEADER.exec(text);
    if (header) return this.open(header[1], header[2]);
    if (text.startsWith("# contents not dumped")) {
      throw badLine("HAProxy withheld the entries: use a socket of level operator or admin");
    }
    if (text === "" || text.startsWith("#")) return [];
    const entry = ENTRY.exec(text);
    if (!entry) throw badLine(`neither JSON nor a line of "show table": ${quote(text)}`);
    if (!this.section) throw badLine('an entry needs the "# table:" line of its table above it');
    return this.section === "skipped"
      ? []
      : [this.entry(this.section, entry[1], Number(entry[2]), entry[3])];
  }

  end(): Line[] {
    if (this.tables.size > 0) return [{ type: "end" }];
    throw badLine([...this.notes].at(-1) ?? 'there is no "# table:" line');
  }

  private open(written: string, keyType: string): Line[] {
    // The name of a peers section is not on the wire.
    const name = plainName(written.slice(Math.max(0, written.indexOf("/"))));
    const definition = this.definitionOf(name, keyType);
    const { role, storedAs, keySize, store } = definition;
    if (role !== "local" && role !== "shared") {
      const why =
        role === "ignored" ? "stickd ignores it" : "it holds sums; import the local tables";
      this.notes.add(`${name} is left out: ${why}`);
      this.section = "skipped";
      return [];
    }
    if (role === "local" && this.options.peer === undefined) {
      throw badLine(`${name} is a local table: name the node that it is from with --peer`);
    }
    const kind = role === "local" ? "summed" : "shared";
    const label = `${name} ${keyType}`;
    const known = this.tables.get(label);
    const shape = { name: storedAs, keyType: definition.keyType, keySize, store };
    const table = known ?? { type: "table", table: label, kind, ...shape };
    this.tables.set(label, table);
    const columns = new Map<string, Column[]>();
    for (const column of columnsFor(store, kind)) {
      columns.set(haproxyName(column), [...(columns.get(haproxyName(column)) ?? []), column]);
    }
    this.section = { definition, table, columns };
    return known ? [] : [table];
  }

  private definitionOf(name: string, keyType: string): Definition {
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

  private entry(section: Section, key: string, leftMs: number, fields: string): Line {
    const { peer, savedAt } = this.options;
    const { expireMs } = section.definition;
    const { table, kind } = section.table;
    const endsAt = expireMs === 0 ? null : savedAt + Math.min(leftMs, expireMs);
    const values = this.valuesOf(section, fields);
    const dataOf = (some: typeof values): Data =>
      Object.fromEntries(some.map(({ column, value }) => [column.name, value]));
    const data = dataOf(values);
    if (kind === "shared") return { type: "entry", table, key, endsAt, setBy: peer, data };
    const setBy = peer ?? OPERATOR_NAME;
    const set = values.filter(
      ({ column: { cell }, value }) => isTagKind(cell.kind) && value !== "" && value !== "0",
    );
    const tags = [
      ...set.filter(({ column }) => column.cell.kind === "tag").map((value) => [value]),
      set.filter(({ column }) => column.cell.kind !== "tag"),
    ]
      .filter((group) => group.length > 0)
      .map((group) => ({ data: dataOf(group), setBy, setAt: savedAt }));
    return { type: "sum", table, key, parts: [{ peer: setBy, endsAt, data }], tags };
  }

  private valuesOf(section: Section, fields: string): { column: Column; value: Data[string] }[] {
    const { name: table, store } = section.definition;
    const words = fields.split(/\s+/).filter(Boolean);
    const seen = new Set<Column>();
    const values = words.map((word) => {
      const [, name = "", text = ""] = /^([^=]+)=(.+)$/.exec(word) ?? [];
      if (!name) throw badLine(`expected FIELD=VALUE, not ${quote(word)}`);
      const column = section.columns.get(name)?.find((each) => !seen.has(each));
      if (!column) throw badLine(`${table} stores ${store.join(",")}, not ${quote(name)}`);
      seen.add(column);
      return { column, value: this.valueOf(column, text) };
    });
    section.fieldCount ??= words.length;
    if (words.length === section.fieldCount) return values;
    throw badLine(`has ${words.length} values, and the table's first entry ${section.fieldCount}`);
  }

  private valueOf({ name, cell }: Column, text: string): Data[string] {
    if (cell.kind === "serverKey") return text === "-" ? "" : escapeWord(toWireText(text));
    if (cell.kind !== "rate") return text;
    // Only the reading is shown. It begins a period, as it does with HAProxy's `set table`.
    if (/^\d+$/.test(text) && Number(text) < 2 ** 32)
      return { curr: Number(text), prev: 0, startedAt: this.options.savedAt };
    throw badLine(`${name} takes 0 to ${2 ** 32 - 1}, not ${quote(text)}`);
  }
}
