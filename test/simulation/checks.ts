/** The naive model: what a fleet at rest must hold, worked out from the nodes' own tables alone. */
import { Fault } from "./ledger/excuses.js";
import { BRIEF_EXPIRE_MS, KEYS, MAX_DELAY_MS, MAX_STALL_MS, STEMS } from "./setup.js";
import { cellsOf, type Cell, type Row } from "./stick-table.js";
import type { FakeNode, World } from "./world.js";

/**
 * A live update carries no lifetime, so a part ends as much later than the node's entry as its
 * report was late. And the engine takes ends within a tenth of `expire` for the same.
 */
const END_SLACK_MS = BRIEF_EXPIRE_MS / 10 + MAX_STALL_MS + 4 * MAX_DELAY_MS;

type Amount = number | bigint;

export function assertWithin(
  kind: string,
  what: string,
  actual: Amount,
  low: Amount,
  high: Amount,
) {
  if (actual < low || actual > high)
    throw new Fault(kind, `${what} is ${actual}, not ${low} to ${high}`);
}

interface Part {
  readonly node: FakeNode;
  readonly row: Row;
  /** False while it is so near its end that it may count or not. */
  readonly isSure: boolean;
}

function partsOf(world: World, local: string, key: string): Part[] {
  const { nowMs } = world.clock;
  return world.nodes.flatMap((node) => {
    const { rows, ended } = node.process.table(local)!;
    const held = rows.get(key);
    const last = ended.get(key);
    const isZeroed = last && (!held || held.endMs <= last.endMs + MAX_DELAY_MS);
    const row = isZeroed && !held?.values.conn_cur ? last : held;
    if (!row) return [];
    const leftMs = row.values.conn_cur ? Infinity : row.endMs - nowMs;
    return leftMs > -END_SLACK_MS
      ? [{ node, row, isSure: leftMs > END_SLACK_MS && !row.wasRevived }]
      : [];
  });
}

/** `orCrossed` takes the larger of each part and what a crossing write replaced. */
function sumOf(parts: Part[], local: string, cell: string, atMs: number, orCrossed = false) {
  return parts.reduce((sum, { node, row }) => {
    const read = (from?: Row) => BigInt(node.process.table(local)!.read(from, cell, atMs));
    return sum + read(orCrossed && read(row.crossed) > read(row) ? row.crossed : row);
  }, 0n);
}

/** The least and the most that a sum of the parts may read. */
function boundsOf(parts: Part[], local: string, cell: Cell, nowMs: number): [Amount, Amount] {
  const low = sumOf(
    parts.filter(({ isSure }) => isSure),
    local,
    cell.name,
    nowMs,
  );
  if (cell.type.kind !== "rate") return [low, sumOf(parts, local, cell.name, nowMs, true)];
  // A rate travels as an age, so its copy lags by the time that it took to get there and back.
  const high = sumOf(parts, local, cell.name, nowMs - 2 * MAX_DELAY_MS - MAX_STALL_MS, true);
  const reported = parts.reduce((sum, { row }) => {
    const rate = row.values[cell.name];
    return sum + (typeof rate === "object" ? rate.curr + rate.prev : 0);
  }, 0);
  const drift = parts.length + 0.02 * reported;
  return [Number(low) - drift, Number(high) + drift];
}

function checkCopy(world: World, node: FakeNode, stem: string, suffix: string, key: string) {
  const { nowMs } = world.clock;
  const [local, name] = [`${stem}.local`, stem + suffix];
  const what = `${node.name} ${name} ${key}`;
  const parts = partsOf(world, local, key);
  const addends = parts.filter((part) => suffix === ".clust" || part.node !== node);
  const table = node.process.table(name)!;
  // As `show table` lists it: without an entry that has ended and waits for the purge.
  const row = [node.find(name, key)].find((found) => found && found.endMs > nowMs);
  for (const cell of cellsOf(table.config)) {
    if (!["counter", "counter64", "rate", "gauge"].includes(cell.type.kind)) continue;
    const actual = table.read(row, cell.name, nowMs) as Amount;
    assertWithin(
      `wrong sum of ${cell.type.name}`,
      `${what} ${cell.name}`,
      actual,
      ...boundsOf(addends, local, cell, nowMs),
    );
  }
  if (stem === "/conns") return;
  const endMs = Math.max(
    nowMs,
    world.keptUntil.get(`${stem} ${key}`) ?? 0,
    ...parts.map(({ row }) => row.endMs),
  );
  const latestMs = Math.max(endMs, world.mayLastUntil.get(`${stem} ${key}`) ?? 0) + END_SLACK_MS;
  assertWithin(
    "wrong lifetime",
    `the end of ${what}`,
    row?.endMs ?? nowMs,
    endMs - END_SLACK_MS,
    latestMs,
  );
  // Bans in this table are never lifted, and end only with the key.
  if (stem === "/brief" && parts.some(({ row, isSure }) => isSure && row.values.gpt0)) {
    assertWithin("ban is lost", `${what} gpt0`, node.read(name, key, "gpt0") as number, 1, 1);
  }
}

export function checkSums(world: World, stems = Object.keys(STEMS)) {
  for (const node of world.nodes) {
    for (const stem of stems) {
      for (const key of KEYS) {
        checkCopy(world, node, stem, ".clust", key);
        checkCopy(world, node, stem, ".others", key);
      }
    }
  }
}
