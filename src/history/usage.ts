/**
 * Which fields the nodes store now. A table keeps a field that they have dropped or given another
 * period, and that one must not be taken for the one that counts their traffic.
 */
import type { TableDefinition } from "../protocol/definition.js";
import type { Cell, Door, TableHandle } from "../sync/index.js";

export class Usage {
  private surveyed: readonly unknown[] = [];
  private readonly users = new Map<TableHandle, Map<TableDefinition, number>>();

  constructor(private readonly door: Door) {}

  /** Cheap while nothing has changed. */
  survey(): void {
    const { door, surveyed, users } = this;
    const nodes = door.describeNodes();
    const state = [door.tables, ...nodes.flatMap(({ tables, presence }) => [tables, presence])];
    if (state.length === surveyed.length && state.every((each, at) => each === surveyed[at]))
      return;
    this.surveyed = state;
    // Nodes with the same tables share one list. Those that are away only settle a tie.
    const lists = new Map<readonly TableDefinition[], number>();
    for (const { tables = [], presence } of nodes)
      lists.set(tables, (lists.get(tables) ?? 0) + (presence === "absent" ? 1 : nodes.length));
    users.clear();
    for (const [list, weight] of lists) {
      for (const definition of list) {
        const table = door.findTable(definition);
        if (!table) continue;
        const own = users.getOrInsertComputed(table, () => new Map());
        own.set(definition, (own.get(definition) ?? 0) + weight);
      }
    }
  }

  /** As of the last survey: the more nodes store it the higher, and 0 if none does. */
  weightOf(table: TableHandle, cell: Cell): number {
    let total = 0;
    for (const [{ fields }, weight] of this.users.get(table) ?? []) {
      const field = fields.find(({ type }) => type.bit === cell.type.bit);
      if (field?.periodMs === cell.periodMs && cell.element < field.length) total += weight;
    }
    return total;
  }
}
