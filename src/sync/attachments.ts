/** The tables of one connection, each with the binding that its role calls for. */
import type { TableDefinition } from "../protocol/definition.js";
import { IGNORED, type Binding, type Wire } from "./binding.js";
import type { Catalog, Table } from "./catalog.js";
import { ClusterBinding } from "./cluster-binding.js";
import { CopyReader } from "./copy-reader.js";
import type { Inbox } from "./inbox.js";
import { LocalBinding } from "./local-binding.js";
import type { EngineOptions, Role } from "./options.js";
import { parseCarrier } from "./roles.js";
import { SharedBinding } from "./shared-binding.js";

export interface Attachment {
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

export class Attachments {
  /** Local tables first: with write-to, the cluster table's restore must have the last word. */
  all: readonly Attachment[] = [];
  private readonly inboxes = new Map<string, Inbox>();

  constructor(
    private readonly wire: Wire,
    private readonly catalog: Catalog,
    private readonly options: EngineOptions,
  ) {}

  get definitions(): TableDefinition[] {
    return [...this.inboxes.values()].map(({ definition }) => definition);
  }

  /** Replaces any earlier table of that name. */
  add(inbox: Inbox, nowMs: number): void {
    this.inboxes.set(inbox.definition.name, inbox);
    // Binding all anew for each table of a long list would take time by the square of its length.
    const plan = this.planOf(inbox);
    const hasRival = this.all.some(
      (other) =>
        other.inbox.definition.name === inbox.definition.name ||
        (plan.role === "local" && other.role === "local" && other.table === plan.table),
    );
    if (hasRival) this.bind(nowMs);
    else this.all = [...this.all, this.attach(plan, undefined, nowMs)];
  }

  /**
   * Brings the bindings in line with the roles; `afresh` replaces them all. Returns whether a table
   * that the node reports into lost its binding, and with it the knowledge of what the node holds.
   */
  bind(nowMs: number, afresh = false): boolean {
    const plans = this.plan();
    const old = new Map(this.all.map((attachment) => [attachment.inbox, attachment]));
    let needsLesson = false;
    const all = plans.map((plan): Attachment => {
      const { inbox, role, table } = plan;
      const local = this.emulatedTarget(plan, plans);
      const before = old.get(inbox);
      if (!afresh && before?.role === role && before.table === table && before.local === local) {
        old.delete(inbox);
        return before;
      }
      if (before && inbox.received > 0 && (role === "local" || role === "shared"))
        needsLesson = true;
      return this.attach(plan, local, nowMs);
    });
    for (const { inbox, binding } of old.values()) {
      binding.close();
      if (inbox.binding === binding) inbox.binding = IGNORED;
    }
    this.all = all;
    return needsLesson;
  }

  close(): void {
    for (const { binding } of this.all) binding.close();
    this.all = [];
  }

  private planOf(inbox: Inbox): Plan {
    const table = this.catalog.tableFor(inbox.definition);
    const role = table ? this.catalog.assignmentOf(inbox.definition.name).role : "ignored";
    return { inbox, role, table };
  }

  private plan(): Plan[] {
    const plans = [...this.inboxes.values()].map((inbox) => this.planOf(inbox));
    const locals = plans.filter(({ role }) => role === "local");
    // A node has one part per key. Where it has two sources, X.local is meant rather than X.
    const nameOf = (plan: Plan): string => plan.inbox.definition.name;
    locals.sort((a, b) => nameOf(b).length - nameOf(a).length);
    const sources = new Map(locals.toReversed().map((plan) => [plan.table, plan]));
    return [
      ...locals.map((plan): Plan =>
        sources.get(plan.table) === plan ? plan : { ...plan, role: "ignored", table: undefined },
      ),
      ...plans.filter(({ role }) => role !== "local"),
    ];
  }

  /** The node's local table, for a cluster table whose write-to is emulated. */
  private emulatedTarget(plan: Plan, plans: readonly Plan[]): TableDefinition | undefined {
    if (plan.role !== "cluster" && plan.role !== "others") return undefined;
    if ((this.settingsOf(plan).writeTo ?? this.options.writeTo) !== "emulate") return undefined;
    const local = plans.find(({ role, table }) => role === "local" && table === plan.table);
    return local?.inbox.definition;
  }

  private attach(plan: Plan, local: TableDefinition | undefined, nowMs: number): Attachment {
    const binding = this.makeBinding(plan, local, nowMs);
    plan.inbox.binding = binding;
    return { ...plan, binding, local, restore: "due" };
  }

  private makeBinding(plan: Plan, local: TableDefinition | undefined, nowMs: number): Binding {
    const { wire, options } = this;
    const { table, role } = plan;
    const { definition } = plan.inbox;
    if (!table) return IGNORED;
    if (table.kind === "shared") return new SharedBinding(table, definition, wire, options.relay);
    const { writeTo = options.writeTo, connCurAs } = this.settingsOf(plan);
    const carrier = connCurAs === undefined ? undefined : parseCarrier(connCurAs);
    if (role === "local") {
      const isWrittenTo = (): boolean =>
        writeTo !== "undeclared" &&
        this.all.some((other) => other.table === table && other.role !== "local");
      return new LocalBinding(table, definition, wire, { isWrittenTo, carrier });
    }
    const rules = {
      leavesOutOwnPart: role === "others",
      hasNativeWriteTo: writeTo === "native",
      emulatesWriteTo: local,
      carrier,
      reader: new CopyReader(table, definition, wire, this.catalog, carrier),
    };
    return new ClusterBinding(table, definition, wire, rules, nowMs);
  }

  private settingsOf({ inbox }: Plan): ReturnType<Catalog["roles"]["settingsOf"]> {
    return this.catalog.roles.settingsOf(inbox.definition.name);
  }
}
