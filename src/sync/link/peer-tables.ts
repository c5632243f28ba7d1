/** The tables of one connection, each with the binding that its role calls for. */
import type { TableDefinition } from "../../protocol/definition.js";
import { STATS_WIRE_NAMES } from "../../protocol/stats.js";
import { AdoptingBinding } from "./adopting-binding.js";
import { IGNORED, type Binding, type Wire } from "./binding.js";
import type { Catalog, Table } from "../store/catalog.js";
import { ClusterBinding } from "./cluster-binding.js";
import { CopyReader } from "./copy-reader.js";
import type { Inbox } from "./inbox.js";
import { lifeOf } from "../values/lifetime.js";
import { MAX_CELLS } from "../values/layout.js";
import { LocalBinding } from "./local-binding.js";
import type { Notify } from "../../notice.js";
import type { EngineOptions, Role } from "../fleet/options.js";
import { SharedBinding } from "./shared-binding.js";
import { StatsBinding } from "./stats-binding.js";

export interface PeerTable {
  readonly inbox: Inbox;
  readonly role: Role;
  readonly table: Table | undefined;
  readonly binding: Binding;
  /** The local table that the binding writes tags into, if it emulates write-to. */
  readonly local: TableDefinition | undefined;
  restore: "due" | "sent" | "settled";
}

interface Plan {
  readonly inbox: Inbox;
  readonly role: Role;
  readonly table: Table | undefined;
}

/** What is worked out from the peerTables, and holds until they change. */
interface View {
  readonly all: readonly PeerTable[];
  /** No peerTable before these is due, or unsettled. */
  firstDue: number;
  firstUnsettled: number;
  /** Summed tables only: a shared one goes by its name. */
  byTable?: Map<Table, readonly PeerTable[]>;
}

function nameOf({ inbox }: Plan): string {
  return inbox.definition.name;
}

function ignored({ inbox }: Plan): Plan {
  return { inbox, role: "ignored", table: undefined };
}

/** Of the tables that were kept out, how many one `bind` makes. The rest wait for the next. */
const MAX_ADMITTED = 128;

/** Enough that some fall into our shard. */
const TESTED_KEYS = 32;

export class PeerTables {
  /** How many of its tables the limit on tables keeps out. */
  refused = 0;
  private byName = new Map<string, PeerTable>();
  /** The local table that feeds each sum. */
  private readonly sources = new Map<Table | undefined, Plan>();
  private current: View | undefined;

  constructor(
    private readonly wire: Wire,
    private readonly catalog: Catalog,
    private readonly options: EngineOptions,
    private readonly notify: Notify,
  ) {}

  /** Local tables first: with write-to, the cluster table's restore must have the last word. */
  get all(): readonly PeerTable[] {
    return this.view.all;
  }

  get size(): number {
    return this.byName.size;
  }

  get names(): Iterable<string> {
    return this.byName.keys();
  }

  get definitions(): TableDefinition[] {
    return this.all.map(({ inbox }) => inbox.definition);
  }

  get nextToRestore(): PeerTable | undefined {
    const { view } = this;
    while (view.firstDue < view.all.length && view.all[view.firstDue].restore !== "due")
      view.firstDue++;
    return view.all.at(view.firstDue);
  }

  get areSettled(): boolean {
    const { view } = this;
    while (view.all.at(view.firstUnsettled)?.restore === "settled") view.firstUnsettled++;
    return view.firstUnsettled === view.all.length;
  }

  private get view(): View {
    return (this.current ??= { all: [...this.byName.values()], firstDue: 0, firstUnsettled: 0 });
  }

  /** How many more tables the catalog would need for those that are kept out. */
  lacking(): number {
    const unbound = this.all.filter(({ table }) => !table);
    return this.catalog.countLacking(unbound.map(({ inbox }) => inbox.definition));
  }

  /** Those that belong to a stored table. */
  of(table: Table): readonly PeerTable[] {
    if (table.kind === "shared") {
      const own = this.byName.get(table.identity.name);
      return own?.table === table ? [own] : [];
    }
    const { view } = this;
    if (!view.byTable) {
      view.byTable = new Map();
      for (const own of view.all) {
        if (own.table?.kind === "summed") view.byTable.set(own.table, [...this.of(own.table), own]);
      }
    }
    return view.byTable.get(table) ?? [];
  }

  named(name: string): PeerTable | undefined {
    return this.byName.get(name);
  }

  /**
   * Replaces any earlier table of that name, in a time that does not grow with the list. The order,
   * and what else depends on the other tables, is left to `bind`.
   */
  add(inbox: Inbox, nowMs: number): void {
    const earlier = this.byName.get(inbox.definition.name);
    if (earlier?.role === "local") this.sources.delete(earlier.table);
    let plan = this.planOf(inbox);
    if (plan.role === "local") {
      const rival = this.sources.get(plan.table);
      if (rival && nameOf(rival).length >= nameOf(plan).length) plan = ignored(plan);
      else {
        if (rival) this.put(ignored(rival), nowMs);
        this.sources.set(plan.table, plan);
      }
    }
    this.put(plan, nowMs);
  }

  /**
   * Brings the bindings in line with the roles; `afresh` replaces them all. Returns whether a table
   * that the node reports into lost its binding, and with it the knowledge of what the node holds.
   */
  bind(nowMs: number, afresh = false): boolean {
    const plans = this.plan();
    if (!afresh && plans.every((plan, at) => this.fits(this.all[at], plan))) return false;
    const old = new Map(this.all.map((peerTable) => [peerTable.inbox, peerTable]));
    let needsLesson = false;
    const all = plans.map((plan): PeerTable => {
      const { inbox, role } = plan;
      const before = old.get(inbox);
      if (!afresh && before && this.fits(before, plan)) {
        old.delete(inbox);
        return before;
      }
      if (before && inbox.received > 0 && (role === "local" || role === "shared"))
        needsLesson = true;
      return this.attach(plan, this.emulatedTarget(plan), nowMs);
    });
    for (const peerTable of old.values()) this.detach(peerTable);
    this.byName = new Map(all.map((peerTable) => [nameOf(peerTable), peerTable]));
    this.current = undefined;
    return needsLesson;
  }

  /** For the verdict: writes to cluster tables that should have had the keys of waiting reports. */
  beginTest(nowMs: number): boolean {
    const oldNames = new Set(this.wire.resync.oldTables?.map(({ name }) => name));
    let left = TESTED_KEYS;
    for (const { inbox, binding, table } of this.all) {
      if (!(binding instanceof LocalBinding) || !table) continue;
      const lifeMs = lifeOf(inbox.definition.expireMs);
      const copy = this.of(table).find(
        ({ role, inbox: { definition } }) =>
          role !== "local" &&
          lifeOf(definition.expireMs) >= lifeMs &&
          oldNames.has(definition.name),
      )?.binding;
      if (!(copy instanceof ClusterBinding)) continue;
      inbox.eachDoubt((entry) => {
        if (left > 0 && binding.mayBeRemade(entry, inbox.looksNew, nowMs) && left--)
          copy.sendTest(entry);
      });
    }
    if (left === TESTED_KEYS) return false;
    // HAProxy 3.4 leaves an entry out of a lesson that is asked for in the same breath.
    const { outbox, resync } = this.wire;
    outbox.whenAcknowledged(() => resync.learning.on("outdated"));
    return true;
  }

  countLacking(nowMs: number): number {
    const oldNames = new Set(this.wire.resync.oldTables?.map(({ name }) => name));
    const old = this.all.filter(({ inbox }) => oldNames.has(inbox.definition.name));
    return old.reduce(
      (sum, { binding, inbox }) => sum + (binding.countLacking?.(inbox, nowMs) ?? 0),
      0,
    );
  }

  takeTags(): void {
    for (const { inbox } of this.all) inbox.takeTags();
  }

  resolveDoubts(): void {
    for (const { inbox } of this.all) inbox.resolveDoubts();
    this.wire.resync.doubts = 0;
  }

  close(): void {
    for (const peerTable of this.all) {
      this.detach(peerTable);
      if (peerTable.table?.kind === "summed") peerTable.table.parts.release(this.wire.node.id);
    }
    this.byName.clear();
    this.current = undefined;
  }

  private fits({ inbox, role, table, local }: PeerTable, plan: Plan): boolean {
    const isAlike = inbox === plan.inbox && role === plan.role && table === plan.table;
    return isAlike && local === this.emulatedTarget(plan);
  }

  private put(plan: Plan, nowMs: number): void {
    const before = this.byName.get(nameOf(plan));
    if (before) this.detach(before);
    this.byName.set(nameOf(plan), this.attach(plan, undefined, nowMs));
    this.current = undefined;
  }

  private planOf(inbox: Inbox): Plan {
    const table = this.catalog.tableFor(inbox.definition);
    const { role } = this.catalog.assignmentOf(inbox.definition.name);
    if (!table && this.lacks(inbox)) this.refused++;
    return { inbox, role: table ? role : "ignored", table };
  }

  private lacks({ definition }: Inbox): boolean {
    const { catalog } = this;
    return catalog.assignmentOf(definition.name).role !== "ignored" && !catalog.find(definition);
  }

  private plan(): Plan[] {
    const { sources } = this;
    this.refused = 0;
    let left = MAX_ADMITTED;
    const plans = this.all.map((own) => {
      const isWaiting = this.catalog.hasRoom && !own.table && this.lacks(own.inbox);
      if (!isWaiting || left-- > 0) return this.planOf(own.inbox);
      this.refused++;
      return ignored(own);
    });
    const locals = plans.filter(({ role }) => role === "local");
    // A node has one part per key. Where it has two sources, X.local is meant rather than X.
    locals.sort((a, b) => nameOf(b).length - nameOf(a).length);
    sources.clear();
    for (const plan of locals) if (!sources.has(plan.table)) sources.set(plan.table, plan);
    return [
      ...locals.map((plan) => (sources.get(plan.table) === plan ? plan : ignored(plan))),
      ...plans.filter(({ role }) => role !== "local"),
    ];
  }

  /** The node's local table, for a cluster table whose write-to is emulated. */
  private emulatedTarget(plan: Plan): TableDefinition | undefined {
    if (plan.role !== "cluster" && plan.role !== "others") return undefined;
    if ((this.settingsOf(plan).writeTo ?? this.options.writeTo) !== "emulate") return undefined;
    return this.sources.get(plan.table)?.inbox.definition;
  }

  private attach(plan: Plan, local: TableDefinition | undefined, nowMs: number): PeerTable {
    const { inbox, role, table } = plan;
    const binding = (inbox.binding = this.makeBinding(plan, local, nowMs));
    if (table) this.catalog.use(table, 1);
    const isInput = role === "local" || role === "shared";
    if (isInput && table?.layout.countMissing(inbox.definition.fields)) {
      this.notify({
        level: "warn",
        code: "RATES_LEFT_OUT",
        message: "rates left out: the table is at its limit on values per entry",
        fields: { peer: this.wire.node.name, table: nameOf(plan), limit: MAX_CELLS },
      });
    }
    return { inbox, role, table, binding, local, restore: "due" };
  }

  private detach({ inbox, table, binding }: PeerTable): void {
    binding.close();
    if (table) this.catalog.use(table, -1);
    if (inbox.binding === binding) inbox.binding = IGNORED;
  }

  private hasClusterTable(table: Table): boolean {
    return this.of(table).some(({ role }) => role !== "local");
  }

  private makeBinding(plan: Plan, local: TableDefinition | undefined, nowMs: number): Binding {
    const { wire, options } = this;
    const { table, role } = plan;
    const { definition } = plan.inbox;
    if (STATS_WIRE_NAMES.includes(definition.name))
      return StatsBinding.open(definition, wire, this.notify, plan.inbox.binding);
    if (!table) return IGNORED;
    const { writeTo = options.writeTo, carrier, size } = this.settingsOf(plan);
    if (table.kind === "shared")
      return new SharedBinding(table, definition, wire, options.relay, size);
    if (role === "local") {
      const isWrittenTo = (): boolean => writeTo !== "undeclared" && this.hasClusterTable(table);
      const sendSums = (key: number, atMs: number): void => {
        for (const own of this.of(table)) if (own.role !== "local") own.binding.resend(key, atMs);
      };
      const rules = { isWrittenTo, sendSums, carrier, size };
      const { moves } = this.catalog;
      return moves.has(table)
        ? new AdoptingBinding(table, definition, wire, rules, moves)
        : new LocalBinding(table, definition, wire, rules);
    }
    const rules = {
      leavesOutOwnPart: role === "others",
      hasNativeWriteTo: writeTo === "native",
      emulatesWriteTo: local,
      carrier,
      size,
      reader: new CopyReader(
        table,
        definition,
        wire,
        this.catalog,
        carrier,
        writeTo === "native" || local !== undefined,
      ),
    };
    return new ClusterBinding(table, definition, wire, rules, nowMs);
  }

  private settingsOf({ inbox }: Plan): ReturnType<Catalog["roles"]["settingsOf"]> {
    return this.catalog.roles.settingsOf(inbox.definition.name);
  }
}
