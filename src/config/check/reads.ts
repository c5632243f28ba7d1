/** Follows each value that a rule reads back to what fills it, and says where the trail ends. */
import { escapeText } from "../../protocol/text.js";
import { groupBy } from "../groups.js";
import type { Place, TableUse } from "../haproxy/model.js";
import { nearest } from "../suggest.js";
import { finding, type Finding } from "./finding.js";
import { writtenStem } from "./orphans.js";
import { isCluster, type CheckedTable, type Pairs } from "./roles.js";
import { fieldOf, isCounted, isFilling, isUpdate, plainKey, purposeOf } from "./usage.js";
import { slotName, slotOf, storedSlot, type Slot, type Usage } from "./usage.js";
import { formatStored } from "./words.js";

/** Where the table is named. */
function originOf(use: TableUse): Place {
  return use.variable ?? use.acl ?? use;
}

function decides({ inCondition, kind }: TableUse): boolean {
  return inCondition || kind === "filter";
}

/** What the table stores instead: by spelling, else of the same kind, else all of it. */
function nearMatch(name: string, { fields }: CheckedTable): string {
  const spelt = nearest(
    name,
    fields.map(({ type }) => type.name),
  );
  const isRate = name.endsWith("_rate");
  const near =
    fields.find(({ type }) => type.name === spelt) ??
    fields.find(({ type }) => isRate && type.kind === "rate");
  if (near) return `the nearest that it stores is ${formatStored(near)}`;
  return `it stores ${fields.map(formatStored).join() || "nothing"}`;
}

function notStored(use: TableUse, table: CheckedTable, isDecisive: boolean): Finding {
  const name = fieldOf(use) ?? "";
  const value = use.element === undefined ? name : `${name}[${use.element}]`;
  const args = [
    ...(use.element === undefined ? [] : [use.element + 1]),
    ...(name.endsWith("_rate") ? ["<period>"] : []),
  ];
  const stored = args.length > 0 ? `${name}(${args.join()})` : name;
  return finding(
    isDecisive ? "FIELD_NOT_STORED" : "FIELD_IGNORED",
    originOf(use),
    `${escapeText(use.keyword)} needs ${value}, which ${table.label} does not store (${nearMatch(name, table)})`,
    `store ${stored} in ${table.label}, or use a field that it stores`,
  );
}

export class Reads {
  readonly #byId: ReadonlyMap<string | undefined, CheckedTable>;
  /** Tables that `write-to` fills, and those whose emptiness has a finding already. */
  readonly #excused: ReadonlySet<string | undefined>;
  /** Shared tables that rules count in, by `writtenStem`. */
  readonly #filled: ReadonlyMap<string, CheckedTable[]>;

  constructor(
    tables: readonly CheckedTable[],
    private readonly pairs: Pairs,
    private readonly usage: Usage,
    explained: Iterable<CheckedTable>,
  ) {
    this.#byId = new Map(tables.map((table) => [table.id, table]));
    const copied = tables.filter((table) => !isCluster(table)).map(({ writeTo }) => writeTo);
    this.#excused = new Set([...copied, ...[...explained].map(({ id }) => id)]);
    this.#filled = groupBy(
      tables.filter((table) => table.role === "shared" && usage.of(table).fillers.length > 0),
      writtenStem,
    );
  }

  *check(uses: readonly TableUse[]): Generator<Finding> {
    const mentions = groupBy(
      uses.filter((use) => fieldOf(use) !== undefined && use.table !== undefined),
      (use) => {
        const { file, line } = originOf(use);
        const { keyword, element, key, counter, table } = use;
        return JSON.stringify([file, line, keyword, element, key, counter ?? table]);
      },
    );
    for (const alike of mentions.values()) {
      const isDecisive = alike.some(decides);
      const faults = alike.map((use) => this.#faultOf(use, isDecisive));
      // A counter may track any of several tables, and the rule be meant for just one of them.
      if (faults[0] && faults.every(Boolean)) yield faults[0];
    }
  }

  #faultOf(use: TableUse, isDecisive: boolean): Finding | undefined {
    const table = this.#byId.get(use.table);
    if (!table) return undefined;
    const slot = slotOf(use, table);
    if (!slot) return notStored(use, table, isDecisive);
    if (isUpdate(use) || use.keyword.includes("_clr_") || this.#excused.has(table.id))
      return undefined;
    if (!isCluster(table))
      return isFilling(use) ? undefined : this.#unfilled(use, slot, [table], table);
    const locals = this.pairs.localsOf(table);
    const { carrier } = table.settings;
    const isCarried = carrier?.type === slot.field.type && carrier.element === slot.element;
    const name = isCarried ? "conn_cur" : slot.field.type.name;
    const source = locals
      .map((local) => storedSlot(local, name, isCarried ? 0 : slot.element))
      .find(Boolean);
    if (source) return this.#unfilled(use, source, locals, table);
    return locals.length === 0 ? undefined : notSummed(use, slot, locals[0], table, isDecisive);
  }

  /** `sources` are the tables in which this node's rules would have to count. */
  #unfilled(
    use: TableUse,
    slot: Slot,
    sources: readonly CheckedTable[],
    table: CheckedTable,
  ): Finding | undefined {
    const { name } = slot.field.type;
    const [source] = sources;
    const summaries = sources.map((each) => this.usage.of(each));
    const said = `${escapeText(use.keyword)} reads ${slotName(slot)} of ${table.label}`;
    const purpose = purposeOf({
      field: name,
      element: slot.field.type.isArray ? slot.element : undefined,
    });
    // An operator may be the one who sets it.
    const isSettable = !isCounted(name) || (/^gpc\d?$/.test(name) && source.role !== "local");
    const filler = summaries.find(({ fillers }) => fillers.length > 0)?.fillers[0];
    if (!filler) {
      if (isSettable && use.kind !== "stick") return undefined;
      const rule = use.kind === "stick" ? "stick on" : "http-request track-sc0";
      const near =
        table.role === "shared"
          ? this.#filled.get(writtenStem(table))?.find((each) => storedSlot(each, name))
          : undefined;
      return finding(
        "TABLE_NEVER_FILLED",
        originOf(use),
        `${said}, but no rule puts a key into ${source.label}`,
        near
          ? `if it is to hold the sums of ${near.label}, name the two X.local and X.clust, or give serve and check --pair ${near.label}=${table.label}`
          : `unless other nodes fill it, add a rule such as "${rule} src table ${source.label}"`,
      );
    }
    if (name.startsWith("gp") && !summaries.some(({ updated }) => updated.has(purpose))) {
      const { updated } = summaries[0];
      const unread = [...updated].find((each) => !this.usage.of(table).read.has(each));
      if (isSettable && unread === undefined) return undefined;
      return finding(
        "FIELD_NEVER_FILLED",
        originOf(use),
        `${said}, but no rule sets it in ${source.label}${unread === undefined ? "" : ` (did you mean ${unread}?)`}`,
        `unless you set it by hand, add an ${name.startsWith("gpt") ? "sc-set-gpt" : "sc-inc-gpc"} rule for it`,
      );
    }
    const key = plainKey(use.key);
    if (isSettable || key === undefined) return undefined;
    if (summaries.some(({ keys }) => keys.has(key) || keys.has(undefined))) return undefined;
    return finding(
      "KEY_NEVER_TRACKED",
      originOf(use),
      `${said} for the key ${escapeText(use.key ?? "")}, but ${source.label} counts by ${escapeText(filler.key ?? "")}`,
      "use the same sample and converters in both rules",
    );
  }
}

function notSummed(
  use: TableUse,
  slot: Slot,
  local: CheckedTable,
  cluster: CheckedTable,
  isDecisive: boolean,
): Finding {
  const { name } = slot.field.type;
  // check may not have been told of conn-cur-as.
  const mayCarry = /^gp[ct]\d?$/.test(name) && storedSlot(local, "conn_cur") !== undefined;
  const fix =
    use.kind === "stick"
      ? `add a "stick store-request" rule for ${local.label}`
      : `store ${formatStored(slot.field)} in ${local.label} too`;
  return finding(
    isDecisive && isCounted(name) && !mayCarry ? "FIELD_NOT_SUMMED" : "FIELD_NEVER_FILLED",
    originOf(use),
    `${escapeText(use.keyword)} reads ${slotName(slot)} of ${cluster.label}, which ${local.label} does not store (${nearMatch(name, local)})`,
    mayCarry ? `${fix}; if it carries conn_cur, set conn-cur-as and give check --config` : fix,
  );
}

export function* checkCounters(uses: readonly TableUse[]): Generator<Finding> {
  for (const use of uses) {
    const { counterFault: fault, counter = 0 } = use;
    const keyword = escapeText(use.keyword);
    // To ask whether a counter is tracked is no mistake where it is not.
    if (!fault || keyword.endsWith("_tracked")) continue;
    if (fault.kind === "untracked") {
      const near = fault.tracked
        .slice(0, 3)
        .map((other) => `sc${other}`)
        .join(" or ");
      yield finding(
        "COUNTER_NOT_TRACKED",
        originOf(use),
        `${keyword} uses sc${counter}, which no rule on the way to it tracks${near && ` (did you mean ${near}?)`}`,
        `add a track-sc${counter} rule, or use a counter that is tracked`,
      );
    } else if (fault.kind === "early") {
      yield finding(
        "COUNTER_NOT_TRACKED",
        use,
        `${keyword} uses sc${counter} before line ${fault.line} tracks it`,
        "track first: tcp-request rules run before http-request rules, and each kind in order",
      );
    } else {
      yield finding(
        "COUNTER_TAKEN",
        use,
        `line ${fault.line} has tracked sc${counter} already, so HAProxy skips this ${keyword}`,
        "use another counter here, and in the rules that read it",
      );
    }
  }
}
