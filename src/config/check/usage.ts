/** What the rules do to each table, and which stored value a rule means. */
import { dataTypeNamed } from "../../protocol/data-types.js";
import type { Field } from "../../protocol/definition.js";
import { groupBy, remembered } from "../groups.js";
import type { TableUse } from "../haproxy/model.js";
import type { CheckedTable } from "./roles.js";

/** One value of an entry. */
export interface Slot {
  readonly field: Field;
  readonly element: number;
}

export function slotName({ field: { type }, element }: Slot): string {
  return type.isArray ? `${type.name}[${element}]` : type.name;
}

/** Whether nodes add it up, as opposed to setting it. */
export function isCounted(field = ""): boolean {
  return ["counter", "counter64", "rate", "gauge"].includes(dataTypeNamed(field)?.kind ?? "");
}

export function fieldOf({ keyword, field }: TableUse): string | undefined {
  return keyword === "stick match" ? "server_id" : field;
}

export function storedSlot(table: CheckedTable, name: string, element = 0): Slot | undefined {
  const field = table.fields.find(({ type }) => type.name === name);
  return field && !(element >= field.length) ? { field, element } : undefined;
}

/** Without gpc0, gpc1, gpt0 or their rates, HAProxy takes that element of the array. */
export function slotOf(use: TableUse, table: CheckedTable): Slot | undefined {
  const name = fieldOf(use) ?? "";
  const own = storedSlot(table, name, use.element);
  const old = /^(gp[ct])([01])(_rate|)$/.exec(name);
  return own ?? (old ? storedSlot(table, old[1] + old[3], Number(old[2])) : undefined);
}

/** Whether it sets or raises a gpc or gpt, which tracking alone leaves at 0. */
export function isUpdate({ kind, keyword }: TableUse): boolean {
  return kind === "update" || keyword.includes("_inc_");
}

/** Whether it makes entries. A filter does so in a cluster table too, but that is not summed. */
export function isFilling({ kind, keyword, counter }: TableUse): boolean {
  if (kind === "stick") return keyword !== "stick match";
  if (kind === "track" || kind === "filter") return true;
  return /_(inc|updt)_/.test(keyword) && (counter === undefined || kind === "fetch");
}

/** `gpc0`, `gpc[0]` and their rates rise together. */
export function purposeOf({ field = "", element }: Pick<TableUse, "field" | "element">): string {
  return field.replace("_rate", "") + String(element ?? "");
}

/** Spellings of a key that give the same one, or nothing for a key that could be any. */
export function plainKey(key = "var("): string | undefined {
  if (/\b(var|str|int|bin|ipv[46])\(|lua\./.test(key)) return undefined;
  return key
    .toLowerCase()
    .replace(/^(req\.)?f?hdr(_ip)?\(([^,)]*)[^)]*\)/, "hdr($3)")
    .replace(/^req\./, "");
}

interface Summary {
  readonly uses: readonly TableUse[];
  /** The rules that make its entries, and their keys. */
  readonly fillers: readonly TableUse[];
  readonly keys: ReadonlySet<string | undefined>;
  /** By `purposeOf`. */
  readonly updated: ReadonlySet<string>;
  readonly read: ReadonlySet<string>;
}

export class Usage {
  readonly #byTable: ReadonlyMap<string | undefined, TableUse[]>;
  readonly #summaries = new Map<string, Summary>();

  constructor(uses: readonly TableUse[]) {
    this.#byTable = groupBy(uses, ({ table }) => table);
  }

  of({ id }: CheckedTable): Summary {
    return remembered(this.#summaries, id, () => {
      const uses = this.#byTable.get(id) ?? [];
      const fillers = uses.filter(isFilling);
      return {
        uses,
        fillers,
        keys: new Set(fillers.map(({ key }) => plainKey(key))),
        updated: new Set(uses.filter(isUpdate).map(purposeOf)),
        read: new Set(uses.filter(({ kind }) => kind !== "update").map(purposeOf)),
      };
    });
  }
}
