/** A local table whose entries are still being moved from a shared one. A reported key goes first. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Entry } from "../../protocol/entry.js";
import type { Report } from "../merge/report.js";
import type { Catalog } from "../store/catalog.js";
import type { SummedTable } from "../store/summed-table.js";
import type { Weight, Wire } from "./binding.js";
import { LocalBinding, type LocalRules } from "./local-binding.js";

export class AdoptingBinding extends LocalBinding {
  constructor(
    private readonly target: SummedTable,
    definition: TableDefinition,
    wire: Wire,
    rules: LocalRules,
    private readonly moves: Catalog["moves"],
  ) {
    super(target, definition, wire, rules);
  }

  override weigh(entry: Entry, report: Report, nowMs: number): Weight {
    this.moves.get(this.target)?.take(entry, nowMs);
    return super.weigh(entry, report, nowMs);
  }

  override touch(entries: readonly Entry[], from: number, to: number, nowMs: number): number {
    return this.moves.has(this.target) ? from : super.touch(entries, from, to, nowMs);
  }

  override report(entry: Entry, report: Report, nowMs: number): void {
    this.moves.get(this.target)?.take(entry, nowMs);
    super.report(entry, report, nowMs);
  }

  override takeTags(entry: Entry, report: Report, nowMs: number): void {
    this.moves.get(this.target)?.take(entry, nowMs);
    super.takeTags(entry, report, nowMs);
  }

  override mayBeRemade(entry: Entry, looksNew: boolean, nowMs: number): boolean {
    this.moves.get(this.target)?.take(entry, nowMs);
    return super.mayBeRemade(entry, looksNew, nowMs);
  }
}
