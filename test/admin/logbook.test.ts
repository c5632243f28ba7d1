// The record of changes keeps within its limits, and its file can fail alone.
import { appendFile, mkdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { Logbook } from "../../src/admin/changes/logbook.js";
import { MAX_CHANGES } from "../../src/admin/changes/origin.js";
import { MAX_LIST_KEYS } from "../../src/admin/tables/query.js";
import { test } from "../support/index.js";

const add = (logbook: Logbook, entries: number, prints: number[] = []) =>
  logbook.record({ via: "api" }, { command: "set", tables: [], entries }, { stores: [], prints });

async function open(folder: string) {
  const codes: string[] = [];
  return { codes, logbook: await Logbook.open(folder, ({ code }) => codes.push(code)) };
}

test("the oldest changes go, and the oldest hashes before their changes", async ({ scope }) => {
  const folder = await scope.tempDir();
  const file = join(folder, "changes.jsonl");
  await add((await open(folder)).logbook, 0);
  await appendFile(file, (await readFile(file, "utf8")).repeat(MAX_CHANGES));
  const { logbook } = await open(folder);
  const prints = Array<number>(MAX_LIST_KEYS).fill(1);
  await Promise.all([1, 2, 3, 4].map((entries) => add(logbook, entries, prints)));
  expect((await readFile(file)).length).toBeLessThan(32 << 20);
  const kept = (await open(folder)).logbook.latest(2 * MAX_CHANGES);
  expect(kept).toHaveLength(MAX_CHANGES);
  expect(kept.slice(0, 5).map(({ entries }) => entries)).toEqual([4, 3, 2, 1, 0]);
});

test("a file that can be neither read nor written stops no change", async ({ scope }) => {
  const folder = await scope.tempDir();
  await mkdir(join(folder, "changes.jsonl"));
  const { codes, logbook } = await open(folder);
  await add(logbook, 1);
  expect(codes).toEqual(["CHANGES_DAMAGED", "CHANGE_MADE", "CHANGES_NOT_STORED"]);
  expect(logbook.latest(5)).toHaveLength(1);
});
