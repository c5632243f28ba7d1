/**
 * The naive model of tags: the latest change wins. It takes one change per key between two checks,
 * and excuses only those that the protocol itself can lose.
 */
import type { Setup } from "./setup.js";
import { StickTable, type Value } from "./stick-table.js";
import type { Update } from "./wire.js";
import type { FakeNode } from "./world.js";

export const LOCAL = "/lasting.local";
export const CLUSTER = "/lasting.clust";

interface Change {
  readonly node: FakeNode;
  readonly values: Record<string, Value>;
  readonly isLift: boolean;
  /** The node's connections, if it was in sync at the time. */
  readonly connection: unknown;
  hasArrived: boolean;
}

export function assertHolds(node: FakeNode, name: string, key: string, cell: string, value: Value) {
  const actual = node.read(name, key, cell);
  if (actual !== value)
    throw new Error(`${node.name} ${name} ${key} ${cell} is ${actual}, not ${value}`);
}

export class TagModel {
  private readonly expected = new Map<string, Map<string, Value>>();
  private readonly changes = new Map<string, Change>();

  constructor(private readonly setup: Setup) {
    for (const node of setup.world.nodes) node.onReport = (update) => this.reported(node, update);
  }

  change(node: FakeNode, key: string, values: Record<string, Value>) {
    const isLift = Object.values(values).includes(0);
    const connection = node.isInSync ? node.connections[0] : "none";
    this.changes.set(key, { node, values, isLift, connection, hasArrived: false });
    node.set(LOCAL, key, values);
  }

  check() {
    const { world, writeTo } = this.setup;
    for (const [key, change] of this.changes) {
      const expected = this.expected.get(key) ?? new Map<string, Value>();
      this.expected.set(key, expected);
      for (const [cell, value] of Object.entries(change.values)) {
        if (this.mustWin(change)) expected.set(cell, value);
        else expected.set(cell, world.nodes[0].read(CLUSTER, key, cell));
      }
    }
    this.changes.clear();
    const names = [CLUSTER, "/lasting.others", ...(writeTo === "undeclared" ? [] : [LOCAL])];
    for (const [key, expected] of this.expected) {
      for (const [cell, value] of expected) {
        for (const node of world.nodes) {
          for (const name of names) assertHolds(node, name, key, cell, value);
        }
      }
    }
  }

  /**
   * Around a new connection, a lift looks like a lost table. And with `write-to`, a restore or a
   * reload's hand-over overwrites a change that the node has yet to report. The nodes must still agree.
   */
  private mustWin({ node, isLift, connection, hasArrived }: Change) {
    if (hasArrived || node.connections[0] === connection) return true;
    return !isLift && this.setup.writeTo === "undeclared";
  }

  private reported(node: FakeNode, update: Update) {
    const change = this.changes.get(update.key);
    if (change?.node !== node || update.definition.name !== LOCAL) return;
    if (change.isLift && node.connections[0] !== change.connection) return;
    const report = new StickTable(update.definition, 0);
    report.learn(update.definition, update, 0);
    const { values } = report.rows.get(update.key)!;
    change.hasArrived ||= Object.entries(change.values).every(([cell, v]) => values[cell] === v);
  }
}
