/** The latest changes that operators made through this sidecar. No table depends on it. */
import type { Notify } from "../../notice.js";
import { toWireText, unescapeText } from "../../protocol/text.js";
import type { TableHandle } from "../../sync/index.js";
import { MAX_LIST_KEYS } from "../tables/query.js";
import { OPERATOR_NAME, type KeyDetail, type Reason } from "../tables/view.js";
import type { RecordedChange } from "./change.js";
import { ChangeFile, type Item } from "./file.js";
import { MAX_CHANGES, type Origin } from "./origin.js";
import { printOf } from "./prints.js";

/** These keep a change's line short. */
const MAX_TABLES_NAMED = 20;
const MAX_KEY_SHOWN = 256;

/** What a change took in. */
export interface Reach {
  readonly stores: readonly TableHandle[];
  readonly prints: readonly number[];
}

/** Counts move on, but a tag that differs has been set again since. */
function stands(field: string, value: string, { data }: KeyDetail): boolean {
  return !/^(gpt|server_)/.test(field) || String(data[field]) === value;
}

function isByOperator({ setBy, tags = [] }: KeyDetail): boolean {
  return setBy === OPERATOR_NAME || tags.some((tag) => tag.setBy === OPERATOR_NAME);
}

export class Logbook {
  /** Oldest first. */
  private readonly items: Item[] = [];
  private printCount = 0;

  /** Without a file, it lasts as long as the process. */
  constructor(
    private readonly notify?: Notify,
    private readonly file?: ChangeFile,
  ) {}

  static async open(dataDir: string, notify: Notify): Promise<Logbook> {
    const file = new ChangeFile(dataDir, notify);
    const logbook = new Logbook(notify, file);
    for (const item of await file.read()) logbook.keep(item);
    return logbook;
  }

  /** Never rejects. */
  async record(
    origin: Origin,
    what: Omit<RecordedChange, "time" | keyof Origin>,
    { stores, prints }: Reach = { stores: [], prints: [] },
  ): Promise<void> {
    const { key } = what;
    const change: RecordedChange = {
      time: new Date().toISOString(),
      via: origin.via,
      ...what,
      tables: what.tables.slice(0, MAX_TABLES_NAMED),
      key: key && key.length > MAX_KEY_SHOWN ? `${key.slice(0, MAX_KEY_SHOWN)}...` : key,
      reason: origin.reason,
    };
    const isPrivate = stores.length > 0 && !stores.some(({ isPersistent }) => isPersistent);
    const item = { change, prints: new Float64Array(prints), isPrivate };
    this.keep(item);
    this.log(change);
    await this.file?.add(item, () => this.items.slice(0, this.items.lastIndexOf(item) + 1));
  }

  /** The latest first. */
  latest(count: number): RecordedChange[] {
    const items = this.items.slice(-count).reverse();
    return items.map(({ change }) => change);
  }

  /** Of the last `set` of the key that gave one, unless nothing is left of that `set`. */
  reasonFor(table: TableHandle, key: Uint8Array, entry: KeyDetail): Reason | undefined {
    const [own, whole] = [printOf(table, key), printOf(table)];
    const replaced = new Set<string>();
    for (const { change, prints } of this.items.toReversed()) {
      if (!prints.includes(own) && !(change.command === "clear" && prints.includes(whole)))
        continue;
      const { command, data = {}, expireMs, reason: text, via } = change;
      if (command === "clear") return undefined;
      const ageMs = Math.max(0, Date.now() - Date.parse(change.time));
      const hasEnded = Boolean(expireMs && ageMs > expireMs) && !isByOperator(entry);
      const isLeft = Object.entries(data).some(
        ([field, value]) => !replaced.has(field) && stands(field, value, entry),
      );
      if (text !== undefined && isLeft && !hasEnded) return { text, via, ageMs };
      for (const field in data) replaced.add(field);
    }
    return undefined;
  }

  async close(): Promise<void> {
    await this.file?.settled();
  }

  private keep(item: Item): void {
    const { items } = this;
    this.printCount += item.prints.length;
    if (items.push(item) > MAX_CHANGES) this.printCount -= items.shift()?.prints.length ?? 0;
    for (let at = 0; this.printCount > MAX_LIST_KEYS; at++) {
      this.printCount -= items[at].prints.length;
      if (items[at].prints.length > 0) items[at].prints = new Float64Array();
    }
  }

  private log(change: RecordedChange): void {
    const { command, via, tables, isWholeTable, peer, entries, reason } = change;
    const fields = {
      command,
      via,
      ...(tables.length > 0 && { tables: unescapeText(tables.join(" ")) ?? "" }),
      ...(isWholeTable && { scope: "whole table" }),
      ...(peer !== undefined && { peer: unescapeText(peer) ?? "" }),
      ...(entries !== undefined && { entries }),
      ...(reason !== undefined && { reason: toWireText(reason) }),
    };
    const message = "an operator made a change";
    this.notify?.({ level: "info", code: "CHANGE_MADE", message, fields });
  }
}
