// Roll-ups, retention, gaps and what can happen to the files.
import { mkdir, readdir, readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Writable } from "node:stream";
import { expect } from "vitest";
import type { HistoryView } from "../../src/admin/history.js";
import { printHistory } from "../../src/cli/admin/history.js";
import { Output } from "../../src/cli/output.js";
import { DAY_MS, HOUR_MS, MINUTE_MS } from "../../src/history/tiers.js";
import { test, type Scope } from "../support/index.js";
import { pair } from "../sync/fleet.js";
import { RATE, rig, START_MS } from "./rig.js";
import { seedHistory, type Seed, type Span } from "./seed.js";

const SERIES = {
  table: { name: "/t", keyType: "string", keySize: 32 },
  field: RATE,
  periodMs: 1000,
};

async function seeded(scope: Scope, span: Span, peaks: Seed["peaks"]) {
  const dataDir = await scope.tempDir();
  await seedHistory(dataDir, { toMs: START_MS, ...span }, { ...SERIES, peaks });
  return dataDir;
}

async function contentOf(dataDir: string) {
  const names = await readdir(dataDir);
  return (await Promise.all(names.map((name) => readFile(join(dataDir, name), "utf8")))).join();
}

const minutesOf = ({ buckets }: { buckets: { time: string; max: number }[] }) =>
  buckets.map(({ time, max }) => `${time.slice(11, 16)}=${max}`).join(" ");

test("an hour and a day have the spread of all minutes, and the keys of the busiest", async ({
  scope,
}) => {
  const { hit, nextMinute, ask, clock, history } = await rig(scope);
  for (const key of ["a", "b", "c"]) hit(key, 2);
  await nextMinute();
  hit("a", 50);
  hit("b", 20);
  const figures = { keys: 3, p50: 2, p90: 50, max: 50, over: 2 };
  const check = async () => {
    for (const step of ["hour", "day"] as const) {
      const [bucket] = (await ask({ sinceMs: 9 * DAY_MS, step, limit: 10 })).buckets;
      expect(bucket).toMatchObject({
        ...figures,
        top: [{ value: 50 }, { value: 20 }, { key: "c" }],
      });
    }
  };
  await check();
  clock.offsetMs += 3 * DAY_MS;
  await check();
  expect((await ask()).buckets).toMatchObject([{ keys: 0 }]);
  const [{ table }] = history.series();
  expect(history.summarize(table, RATE, START_MS, START_MS + HOUR_MS)?.p90).toBe(50);
  expect(history.summarize(table, RATE, START_MS + HOUR_MS, START_MS + DAY_MS)).toBeUndefined();
});

test("an outage is a gap, and a crash loses only what was not saved", async ({ scope }) => {
  const first = await rig(scope);
  first.hit("a", 4);
  await first.nextMinute();
  await first.nextMinute();
  first.hit("a", 6);
  await first.tick();
  const dataDir = await scope.tempDir();
  for (const name of await readdir(first.dataDir))
    await writeFile(join(dataDir, name), await readFile(join(first.dataDir, name)));
  const second = await rig(scope, { dataDir, startMs: START_MS + 65 * MINUTE_MS });
  expect(minutesOf(await second.ask())).toBe("12:00=4 12:01=0 12:02=6 13:05=0");
  expect(minutesOf(await second.ask({ step: "hour" }))).toBe("12:00=6 13:00=0");
});

test("a clock that is set back hides nothing for good, and doubles nothing", async ({ scope }) => {
  const { hit, wait, ask, tick, clock } = await rig(scope);
  hit("a", 4);
  clock.offsetMs += HOUR_MS;
  await tick();
  wait(3000);
  hit("a", 5);
  clock.offsetMs -= HOUR_MS;
  await tick();
  wait(3000);
  hit("a", 9);
  expect(minutesOf(await ask())).toBe("12:00=9");
  clock.offsetMs += HOUR_MS;
  const hours = await ask({ step: "hour" });
  expect(minutesOf(hours)).toBe("12:00=9 13:00=5");
  expect(hours.buckets[0].keys).toBe(1);
});

test("minutes last a day, keys a week, hours a month and days a year", async ({ scope }) => {
  const span = { fromMs: START_MS - 400 * DAY_MS, every: 24 * 60 };
  const ageOf = (timeMs: number) => (START_MS - timeMs) / DAY_MS;
  const dataDir = await seeded(scope, span, (timeMs) => ({ [`age${ageOf(timeMs)}.`]: 7 }));
  const { ask, tick, clock, history } = await rig(scope, { dataDir });
  const ages = async () => new Set((await contentOf(dataDir)).match(/age\d+/g));
  await tick();
  const sinceMs = 1000 * DAY_MS;
  const answers = await Promise.all(
    (["minute", "hour", "day"] as const).map((step) => ask({ sinceMs, step })),
  );
  expect(answers.map(({ buckets }) => buckets.length - 1)).toEqual([1, 31, 366]);
  expect(answers[2].buckets.filter(({ top }) => top.length > 0)).toHaveLength(6);
  expect((await ages()).size).toBe(6);
  expect((await readdir(dataDir)).length).toBeLessThan(90);

  clock.offsetMs += 6 * DAY_MS;
  await tick();
  expect(await ages()).toEqual(new Set());
  clock.offsetMs += 400 * DAY_MS;
  await tick();
  await history.stop();
  expect(await contentOf(dataDir)).not.toContain(RATE);
});

test("at the limit on memory the oldest minutes go, and their hours stay", async ({ scope }) => {
  const dataDir = await seeded(scope, { fromMs: START_MS - 3 * HOUR_MS }, () => [1, 2]);
  const { ask, codes } = await rig(scope, { dataDir, maxBytes: 50_000 });
  expect((await ask()).buckets).toHaveLength(61);
  expect((await ask({ step: "hour" })).buckets).toHaveLength(4);
  expect(codes()).toEqual(["HISTORY_FULL"]);
});

test("persist: false keeps keys off the disk, and removes those that were there", async ({
  scope,
}) => {
  const dataDir = await seeded(scope, { fromMs: START_MS - 2 * DAY_MS, every: 300 }, () => ({
    "old-secret": 3,
  }));
  const engine = { tables: [{ name: "t.local", persist: false }] };
  const { hit, nextMinute, ask, history } = await rig(scope, { dataDir, engine });
  hit("new-secret", 8);
  await nextMinute();
  expect((await ask()).buckets.at(-2)?.top).toEqual([{ key: "new-secret", value: 8 }]);
  await history.stop();
  expect(await contentOf(dataDir)).not.toContain("secret");
  const again = await rig(scope, { dataDir, engine, startMs: START_MS + MINUTE_MS });
  expect((await again.ask()).buckets.at(-2)).toMatchObject({ max: 8, top: [] });
});

test("history outlasts its table", async ({ scope }) => {
  const { hit, nodes, nextMinute, ask, history } = await rig(scope);
  hit("a", 4);
  for (const node of nodes) node.cutOff();
  await nextMinute();
  await nextMinute();
  expect(history.series()).toEqual([]);
  expect(minutesOf(await ask())).toBe("12:00=4 12:01=0 12:02=0");
});

test("a table that has gone is shown as it was last", async ({ scope }) => {
  const dataDir = await scope.tempDir();
  const during = (age: number, peak: number) => (timeMs: number) =>
    timeMs === START_MS - age * MINUTE_MS ? [peak] : [];
  await seedHistory(
    dataDir,
    { fromMs: START_MS - 3 * MINUTE_MS, toMs: START_MS },
    { ...SERIES, table: { ...SERIES.table, keySize: 8 }, peaks: during(3, 1) },
    { ...SERIES, periodMs: 5000, peaks: during(2, 2) },
    { ...SERIES, peaks: during(1, 3) },
  );
  const view = await (await rig(scope, { dataDir, nodes: 0 })).ask();
  expect(view.fields).toEqual([RATE, `${RATE}(5000)`]);
  expect(minutesOf(view)).toBe("11:57=0 11:58=0 11:59=3 12:00=0");
});

test("a field's name follows the period that most nodes have", async ({ scope }) => {
  const tables = pair(`conn_rate(1000) ${RATE}(1000)`);
  const { world, nodes, hit, ask, history } = await rig(scope, { tables, nodes: 3 });
  const change = (node: number) => {
    nodes[node].reload({ tables: pair(`${RATE}(5000)`) });
    world.settle();
  };
  hit("a", 4, 2);
  change(0);
  expect(await ask({ field: RATE })).toMatchObject({ periodMs: 1000 });
  change(1);
  hit("b", 9);
  expect(await ask({ field: RATE })).toMatchObject({ periodMs: 5000 });
  change(2);
  const fields = ["conn_rate", RATE, `${RATE}(1000)`];
  expect(await ask()).toMatchObject({ field: RATE, fields, periodMs: 5000 });
  // What stickd.stats is made of.
  const [{ table }] = history.series();
  const maxOf = (field: string) =>
    history.summarize(table, field, START_MS, START_MS + HOUR_MS)?.max;
  expect(fields.map(maxOf)).toEqual([0, 9, 4]);
});

const FILE = "history-minutes-2030-01-10T11";

test.for<[string, (bytes: Buffer) => Buffer | undefined, number]>([
  ["a changed byte", (bytes) => bytes.fill("7", 12, 13), 9],
  ["a cut", (bytes) => bytes.subarray(0, 200), 1],
  ["garbage", (bytes) => bytes.map((byte, at) => byte * 31 + at) as Buffer, 0],
  ["a folder in its place", () => undefined, 0],
])("%s in a file costs only that", async ([, harm, left], { scope }) => {
  const dataDir = await seeded(scope, { fromMs: START_MS - 10 * MINUTE_MS }, () => [5]);
  const path = join(dataDir, FILE);
  const harmed = harm(await readFile(path));
  await rm(path);
  await (harmed ? writeFile(path, harmed) : mkdir(path));
  await writeFile(join(dataDir, "history-now"), "\0\0\0");
  const { ask, hit, codes } = await rig(scope, { dataDir });
  hit("a", 4);
  const { buckets } = await ask();
  // What is lost is a gap, and never a minute without traffic.
  expect(buckets.map(({ max }) => max)).toEqual([...Array<number>(left).fill(5), 4]);
  expect((await ask({ step: "hour" })).buckets[0].max).toBe(5);
  expect(codes().slice(0, 2)).toEqual(["HISTORY_DAMAGED", "HISTORY_DAMAGED"]);
});

test("what cannot be written is written later", async ({ scope }) => {
  const { dataDir, hit, tick, nextMinute, codes, history } = await rig(scope);
  await tick();
  await rm(dataDir, { recursive: true });
  hit("a", 4);
  await nextMinute();
  await nextMinute();
  await mkdir(dataDir);
  await nextMinute();
  await history.stop();
  expect(codes()).toEqual(["HISTORY_NOT_STORED", "HISTORY_STORED"]);
  const again = await rig(scope, { dataDir, startMs: START_MS + 3 * MINUTE_MS });
  expect(minutesOf(await again.ask())).toBe("12:00=4 12:01=0 12:02=0 12:03=0");
});

async function onTerminal(view: HistoryView) {
  let text = "";
  const stream = new Writable({ write: (chunk, _, done) => ((text += chunk), done()) });
  const output = new Output(Object.assign(stream, { isTTY: true }), { NO_COLOR: "1" });
  await printHistory(output, view, 40);
  return text;
}

test("of minutes with as many clients over a limit, the highest and latest are listed", async ({
  scope,
}) => {
  const fromMs = START_MS - 30 * MINUTE_MS;
  const dataDir = await seeded(scope, { fromMs }, (timeMs) => [timeMs === fromMs ? 90 : 60]);
  const text = await onTerminal(await (await rig(scope, { dataDir })).ask({ limit: 50 }));
  const listed = [...text.matchAll(/^2030-01-10 11:(\d+) /gm)].map(([, minute]) => Number(minute));
  expect(listed).toEqual([30, 51, 52, 53, 54, 55, 56, 57, 58, 59]);
});

test("a terminal gets a chart with the gaps, and what the limit would have done", async ({
  scope,
}) => {
  const dataDir = await seeded(scope, { fromMs: START_MS - 20 * MINUTE_MS }, (timeMs) => {
    const age = (START_MS - timeMs) / MINUTE_MS;
    return age === 5
      ? undefined
      : { a: 10, b: age === 9 ? 160 : 20, c: age >= 9 && age < 12 ? 90 : 1 };
  });
  const view = await (await rig(scope, { dataDir })).ask({ limit: 50 });
  const text = await onTerminal(view);
  expect(text).toContain("max 160 │           █         \n");
  expect(text).toContain("keys 3 │███████████████·████ \n");
  expect(text).toContain("hit 2 clients in the worst minute, at 2030-01-10 11:51 UTC.");
  expect(text).toContain("passed in 3 of 20 minutes, from 2030-01-10 11:49 to 2030-01-10 11:51.");
});
