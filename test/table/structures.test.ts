import * as fc from "fast-check";
import { expect, test } from "vitest";
import { ChangeLog } from "../../src/table/change-log.js";
import { addDeadlineColumns, Deadlines } from "../../src/table/deadlines.js";
import { KeyIndex } from "../../src/table/key-index.js";
import { NONE, Rows, Scan } from "../../src/table/rows.js";
import { Dice } from "../simulation/clock.js";

const RUNS = { seed: 1, numRuns: 100 };
const HASH_SEED = { low: 1, high: 2 };

/** Lists of an action, and two numbers for it to use. */
function steps<T extends string>(...actions: T[]) {
  const step = fc.tuple(fc.constantFrom(...actions), fc.nat(40), fc.nat(1000));
  return fc.array(step, { maxLength: 300, size: "max" });
}

function scanned(rows: Rows) {
  const scan = new Scan(rows);
  const found = [];
  for (let row = scan.next(); row !== NONE; row = scan.next()) found.push(row);
  return found;
}

test("rows start empty and keep their values as rows and columns are added", () => {
  const property = fc.property(steps("allocate", "write", "free", "widen"), (list) => {
    const rows = new Rows();
    // So wide that a page holds few rows.
    const columns = [{ at: rows.addWords(2047), isTime: false }];
    rows.applyColumns();
    const model = new Map<number, number[]>();
    for (const [action, which, value] of list) {
      const row = [...model.keys()].at(which % model.size);
      if (action === "allocate") {
        const fresh = rows.allocate();
        expect(fresh === NONE || model.has(fresh)).toBe(false);
        model.set(fresh, []);
      } else if (action === "widen" && columns.length < 6) {
        const isTime = value % 2 === 0;
        columns.push({ at: isTime ? rows.addTime() : rows.addWords(), isTime });
        rows.applyColumns();
      } else if (action === "free" && row && value % 2 === 0) {
        rows.free(row);
        model.delete(row);
      } else if (action === "write" && row) {
        model.set(
          row,
          columns.map(({ isTime }, i) => (isTime ? -value / 3 - i : 2 ** 32 - 1 - value - i)),
        );
        columns.forEach(({ at, isTime }, i) =>
          rows[isTime ? "setTime" : "set"](row, at, model.get(row)![i]),
        );
      }
    }
    expect(rows.count).toBe(model.size);
    expect(new Set(scanned(rows))).toEqual(new Set(model.keys()));
    for (const [row, values] of model) {
      const actual = columns.map(({ at, isTime }) => rows[isTime ? "getTime" : "get"](row, at));
      expect(actual).toEqual(columns.map((_, i) => values[i] ?? 0));
    }
  });
  fc.assert(property, { ...RUNS, numRuns: 30 });
});

test("the key index behaves as a Map, for text and binary keys of any size", () => {
  const shapes = fc.record({ maxBytes: fc.integer({ min: 1, max: 17 }), isText: fc.boolean() });
  const property = fc.property(shapes, fc.integer(), (shape, seed) => {
    const dice = new Dice(seed);
    const rows = new Rows();
    const index = new KeyIndex(rows, shape, HASH_SEED);
    rows.applyColumns();
    const alphabet = shape.isText ? [1, 97, 128, 255] : [0, 1, 128, 255];
    // Enough keys for every segment to grow, and for runs to form in it.
    const keys = Array.from({ length: 4000 }, () => {
      const length = shape.isText ? dice.between(0, shape.maxBytes) : shape.maxBytes;
      return Array.from({ length }, () => dice.pick(alphabet));
    });
    const model = new Map<string, number>();
    for (let step = 0; step < 12_000; step++) {
      const key = dice.pick(keys);
      index.select({ keyBytes: Uint8Array.of(7, ...key, 7), keyStart: 1, keyLength: key.length });
      const row = index.find();
      if (row !== (model.get(key.join()) ?? NONE)) return false;
      if (row === NONE) model.set(key.join(), index.insert());
      else if (dice.chance(0.5)) {
        index.remove(row);
        model.delete(key.join());
      }
    }
    const slice = { keyBytes: new Uint8Array(), keyStart: 0, keyLength: 0 };
    const isReadBack = ([key, row]: [string, number]) => {
      index.readKey(row, slice);
      return (
        slice.keyBytes.subarray(slice.keyStart, slice.keyStart + slice.keyLength).join() === key
      );
    };
    return rows.count === model.size && [...model].every(isReadBack);
  });
  fc.assert(property, { ...RUNS, numRuns: 20 });
});

test.for([true, false])("long keys take memory by their own length, as text: %s", (isText) => {
  for (const maxBytes of isText ? [256, 257, 260, 65_535] : [256, 257, 260, 1000]) {
    const rows = new Rows();
    const index = new KeyIndex(rows, { maxBytes, isText }, HASH_SEED);
    rows.applyColumns();
    const lengths = isText ? [1, 255, 256, 257, 259, 260, 261, maxBytes] : [maxBytes];
    // They differ only in their length and their last byte.
    const keys = [...new Set(lengths.filter((length) => length <= maxBytes))].flatMap((length) =>
      [1, 2].map((last) => Buffer.alloc(length, 97).fill(last, length - 1)),
    );
    const find = (keyBytes: Buffer) => {
      index.select({ keyBytes, keyStart: 0, keyLength: keyBytes.length });
      return index.find();
    };
    const inserted = keys.map((key) => (expect(find(key)).toBe(NONE), index.insert()));
    expect(keys.map(find)).toEqual(inserted);
    expect(rows.sizeBytes).toBeLessThan(Buffer.concat(keys).length + 512 * rows.end);
    const slice = { keyBytes: new Uint8Array(), keyStart: 0, keyLength: 0 };
    inserted.forEach((row, at) => {
      index.readKey(row, slice);
      expect(keys[at].equals(slice.keyBytes.subarray(0, slice.keyLength))).toBe(true);
      index.remove(row);
      expect(find(keys[at])).toBe(NONE);
    });
    expect(rows.outsideBytes).toBe(0);
  }
});

test.for([0, 2 ** 31 - 30_000, -30_000])(
  "each cursor of the change log reads every changed row once, however far behind, from %i",
  (position) => {
    const dice = new Dice(7);
    const rows = new Rows();
    const log = Object.assign(new ChangeLog(rows), { head: position, limit: position });
    rows.applyColumns();
    const members = Array.from({ length: 30_000 }, () => rows.allocate());
    const open = (author: number) => ({
      author,
      cursor: log.open(author),
      unread: new Set<number>(),
    });
    const readers = [open(1), open(2), open(3)];
    let overdueReads = 0;
    for (let step = 0; step < 120; step++) {
      const hot = members.slice(0, dice.pick([3, 200, members.length]));
      for (let left = dice.pick([1, 10, 6000]); left > 0; left--) {
        const row = dice.pick(hot);
        const isRemoved = dice.chance(0.1);
        if (isRemoved) log.remove(row);
        else log.touch(row);
        for (const { unread } of readers) unread[isRemoved ? "delete" : "add"](row);
      }
      const which = dice.pick([0, 0, 0, 0, 0, 0, 1, 1, 2]);
      const { author, cursor, unread } = readers[which];
      expect([log.backlog(cursor, Infinity), log.isCaughtUp(cursor)]).toEqual([
        unread.size,
        unread.size === 0,
      ]);
      if (readers.some((reader) => reader.unread.size > 0)) expect(log.isRead).toBe(false);
      if (cursor.overdue) overdueReads++;
      for (let left = dice.pick([2, 500, Infinity]); left > 0; left--) {
        const row = log.read(cursor);
        if (row === NONE ? unread.size > 0 : !unread.delete(row))
          expect.fail(`read ${row} in step ${step}`);
        if (row === NONE) break;
      }
      if (dice.chance(0.05)) {
        log.close(cursor);
        readers[which] = open(author);
      }
    }
    expect(overdueReads).toBeGreaterThan(0);
  },
);

test("a cursor passes over its own author's changes, and can begin with every row", () => {
  const rows = new Rows();
  const log = new ChangeLog(rows);
  rows.applyColumns();
  const [a, b] = [rows.allocate(), rows.allocate()];
  const [own, all] = [log.open(5), log.openAtStart()];
  log.touch(a, 5);
  log.touch(b, 5);
  log.touch(b, 6);
  expect([log.read(own), log.read(own)]).toEqual([b, NONE]);
  expect([log.read(all), log.read(all), log.read(all)]).toEqual([a, b, NONE]);
  expect(log.isRead).toBe(true);
  log.openAtStart();
  expect(log.isRead).toBe(false);
});

test("deadlines give the nearest row, and exactly the rows that are due", () => {
  const property = fc.property(
    steps("set", "set", "set", "set", "remove", "evict", "expire"),
    (list) => {
      const rows = new Rows();
      const deadlines = new Deadlines(rows, addDeadlineColumns(rows));
      rows.applyColumns();
      const members = Array.from({ length: 41 }, () => rows.allocate());
      const model = new Map<number, number>();
      const remove = (row: number) => {
        deadlines.remove(row);
        model.delete(row);
      };
      const earliestMs = () => Math.min(...model.values());
      for (const [action, which, timeMs] of list) {
        if (action === "set") {
          deadlines.set(members[which], timeMs);
          model.set(members[which], timeMs);
        } else if (action === "remove") {
          remove(members[which]);
        } else if (action === "evict" && model.size > 0) {
          const row = deadlines.nearest();
          expect(model.get(row)).toBe(earliestMs());
          remove(row);
        } else if (action === "expire") {
          const nowMs = timeMs / 4;
          while (deadlines.nextMs <= nowMs) {
            const row = deadlines.due(nowMs);
            if (row === NONE) continue;
            expect(model.get(row)).toBeLessThanOrEqual(nowMs);
            remove(row);
          }
          expect(earliestMs()).toBeGreaterThan(nowMs);
        }
        if (deadlines.size !== model.size || deadlines.nextMs > earliestMs()) return false;
      }
      return true;
    },
  );
  fc.assert(property, RUNS);
});

test("the rows of a large table keep their values while they move to wider pages", () => {
  const dice = new Dice(1);
  const rows = new Rows();
  const columns = [rows.addWords(2)];
  rows.applyColumns();
  const model = new Map<number, number[]>();
  const write = (row: number) => {
    const values = columns.map(() => dice.between(1, 1e6));
    columns.forEach((column, at) => rows.set(row, column, values[at]));
    model.set(row, values);
  };
  while (rows.count < 20_000) write(rows.allocate());
  for (let widenings = 0; widenings < 3; widenings++) {
    columns.push(rows.addWords(2));
    rows.applyColumns();
    for (let step = 0; step < 1000; step++) {
      const row = dice.between(1, 20_000);
      if (!model.has(row)) model.set(rows.allocate(), []);
      else if (dice.chance(0.5)) write(row);
      else if (model.delete(row)) rows.free(row);
      rows.move(2);
    }
    expect(rows.isMoving).toBe(true);
  }
  while (rows.isMoving) rows.move(100);
  const wrong = [...model].filter(([row, values]) =>
    columns.some((column, at) => rows.get(row, column) !== (values[at] ?? 0)),
  );
  expect(wrong).toEqual([]);
});
