import { expect, test } from "vitest";
import { Bitset } from "../../src/table/bitset.js";
import { OldestFirst } from "../../src/table/oldest-first.js";
import { NONE, Rows } from "../../src/table/rows.js";
import { Dice } from "../simulation/clock.js";

/** Wide, so that a few thousand fill several pages. */
function wideRows() {
  const rows = new Rows();
  const last = rows.addWords(1000) + 999;
  rows.applyColumns();
  return { rows, last };
}

test("rows give back what a flood took, and keep those that outlive it", () => {
  const { rows, last } = wideRows();
  const all = Array.from({ length: 5000 }, () => rows.allocate());
  for (const row of all) rows.set(row, last, row);
  const kept = [1, 2500, 5000];
  for (const row of all) if (!kept.includes(row)) rows.free(row);
  for (let pages = 0; pages < 5; pages++) rows.release();
  expect(rows.held).toBeLessThanOrEqual(3 * 32);
  expect(kept.map((row) => rows.get(row, last))).toEqual(kept);
});

test.for([1, 2, 3])("no row is shared or dirty, however they come and go (seed %i)", (seed) => {
  const dice = new Dice(seed);
  const { rows, last } = wideRows();
  let used: number[] = [];
  for (let round = 0; round < 30; round++) {
    const before = { held: rows.held, free: rows.held - rows.count };
    const count = dice.pick([1, 40, 2500]);
    const made = Array.from({ length: count }, () => rows.allocate());
    expect(made.filter((row) => row === NONE || rows.get(row, last) !== 0)).toEqual([]);
    if (count <= before.free) expect(rows.held).toBe(before.held);
    for (const row of made) rows.set(row, last, row);
    used.push(...made);
    const [from, span] = [dice.between(0, rows.end), dice.pick([100, 3000, Infinity])];
    const goes = new Set(used.filter((row) => Math.abs(row - from) < span && dice.chance(0.995)));
    for (const row of goes) rows.free(row);
    used = used.filter((row) => !goes.has(row));
    rows.release();
    expect([new Set(used).size, used.length]).toEqual([rows.count, rows.count]);
    expect(used.filter((row) => rows.get(row, last) !== row)).toEqual([]);
  }
});

function handedOut(ends: number[]) {
  const rows = new Bitset();
  ends.forEach((_, at) => rows.add(at + 1));
  const order = new OldestFirst(rows, ends.length, (row) => ends[row - 1]);
  const found = [];
  while (!order.isDone) found.push(order.next());
  return found.filter((row) => row !== NONE);
}

test.for([0, 700, 40_000])("of %i rows, the last that are handed out are the newest", (count) => {
  const dice = new Dice(count);
  const ends = Array.from({ length: count }, dice.fraction);
  const found = handedOut(ends);
  expect([found.length, new Set(found).size]).toEqual([count, count]);
  const newestFirst = ends.toSorted((a, b) => b - a);
  for (const size of [100, 2000, 10_000].filter((size) => size < count)) {
    const kept = new Set(found.slice(-size).map((row) => ends[row - 1]));
    expect(newestFirst.slice(0, size / 2).filter((end) => !kept.has(end))).toEqual([]);
  }
});

test("rows that all end at once are each handed out once", () => {
  expect(new Set(handedOut(Array(5000).fill(7))).size).toBe(5000);
});
