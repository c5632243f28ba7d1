/** `show history`: a chart and a summary on a terminal, and one row for each bucket otherwise. */
import type { HistoryView } from "../../admin/history.js";
import type { BucketView, LimitView } from "../../history/report.js";
import { DAY_MS, floorTo, TIERS } from "../../history/tiers.js";
import type { Column, Output, Text } from "../output.js";
import { counted, formatSpan } from "./units.js";

const CHART_ROWS = 8;
const MAX_CHART_COLUMNS = 96;
const MIN_CHART_COLUMNS = 20;
const BLOCKS = " ▁▂▃▄▅▆▇█";
const GAP = "·";
const SHOWN_BUCKETS = 10;
const SHOWN_KEYS = 5;
const FIGURES = ["keys", "p50", "p90", "p99", "max"] as const;

const dim = (text: string): Text => ({ text, style: "dim" });

function timeText(time: string, stepMs: number): string {
  return time.slice(0, stepMs < DAY_MS ? 16 : 10).replace("T", " ");
}

function unitOf(stepMs: number): string {
  return TIERS.find((tier) => tier.stepMs === stepMs)?.step ?? "bucket";
}

function printBuckets(
  output: Output,
  { stepMs, limit }: HistoryView,
  buckets: readonly BucketView[],
): Promise<void> {
  const figures = [...FIGURES, ...(limit ? (["over"] as const) : [])];
  const columns: Column[] = [
    { title: "TIME" },
    ...figures.map((name): Column => ({ title: name.toUpperCase(), align: "right" })),
    { title: "HEAVIEST" },
  ];
  const rows = buckets.map((bucket) => [
    output.isTerminal ? timeText(bucket.time, stepMs) : bucket.time.replace(".000", ""),
    ...figures.map((name) => bucket[name] ?? 0),
    bucket.top.at(0)?.key ?? "-",
  ]);
  return output.table(columns, rows);
}

/** The buckets of each column, from the first that there is. */
function columnsOf({ buckets, stepMs, to }: HistoryView, width: number): BucketView[][] {
  const fromMs = Date.parse(buckets[0].time);
  const steps = (floorTo(Date.parse(to), stepMs) - fromMs) / stepMs + 1;
  const columnMs = Math.ceil(steps / width) * stepMs;
  const length = Math.ceil((steps * stepMs) / columnMs);
  const columns = Array.from({ length }, (): BucketView[] => []);
  for (const bucket of buckets)
    columns.at(Math.floor((Date.parse(bucket.time) - fromMs) / columnMs))?.push(bucket);
  const repeats = Math.min(4, Math.floor(width / length));
  return columns.flatMap((column) => Array<BucketView[]>(repeats).fill(column));
}

/** A bar for the highest value, then a line each for p99 and the keys. */
async function printChart(output: Output, view: HistoryView, screenWidth: number): Promise<void> {
  const { buckets, limit, stepMs } = view;
  const most = (some: readonly BucketView[], name: (typeof FIGURES)[number]): number =>
    Math.max(0, ...some.map((bucket) => bucket[name]));
  const labels = {
    max: `max ${most(buckets, "max")}`,
    p99: `p99 ${most(buckets, "p99")}`,
    keys: `keys ${most(buckets, "keys")}`,
  };
  const margin = Math.max(...Object.values(labels).map(({ length }) => length));
  const width = Math.min(MAX_CHART_COLUMNS, Math.max(MIN_CHART_COLUMNS, screenWidth - margin - 3));
  const columns = columnsOf(view, width);
  for (const name of ["max", "p99", "keys"] as const) {
    const rows = name === "max" ? CHART_ROWS : 1;
    const highest = Math.max(1, most(buckets, name));
    for (let row = rows - 1; row >= 0; row--) {
      const cells = columns.map((column): Text => {
        if (column.length === 0) return row === 0 ? dim(GAP) : " ";
        const value = most(column, name);
        const eighths = Math.ceil((8 * rows * value) / highest) - 8 * row;
        const isOver = limit && name !== "keys" && value > limit.value;
        return { text: BLOCKS[Math.max(0, Math.min(8, eighths))], style: isOver ? "red" : "cyan" };
      });
      await output.line(
        dim(`${(row === rows - 1 ? labels[name] : "").padStart(margin)} │`),
        ...cells,
      );
    }
  }
  const first = timeText(buckets[0].time, stepMs);
  const last = "now".padStart(Math.max(0, columns.length - first.length - 1));
  const hasGap = columns.some(({ length }) => length === 0);
  await output.line(dim(`${"".padStart(margin)} └${first} ${last}`));
  if (hasGap) await output.line(dim(`${"".padStart(margin)}  ${GAP} stickd was not running`));
}

/** Keys cannot be told apart from one minute to the next, so it never claims a total. */
function limitLines({ buckets, stepMs }: HistoryView, limit: LimitView): string[] {
  const { value, countedAbove, mostKeys, first, last } = limit;
  const worst = buckets.find(({ over }) => over === mostKeys);
  if (!first || !last || !worst) return [`A limit of ${value} would have hit no client.`];
  const unit = unitOf(stepMs);
  const at = (time: string): string => timeText(time, stepMs);
  const when = first === last ? `at ${at(first)}` : `from ${at(first)} to ${at(last)}`;
  return [
    `A limit of ${value} would have hit ${counted(mostKeys, "client")} in the worst minute, ${unit === "minute" ? "at" : `in the ${unit} of`} ${at(worst.time)} UTC.`,
    `It was passed in ${limit.buckets} of ${counted(buckets.length, unit)}, ${when}.`,
    ...(countedAbove < value ? [`Clients above ${countedAbove} are counted with them.`] : []),
  ];
}

function printHeaviest(output: Output, { buckets, stepMs }: HistoryView): Promise<void> {
  const all = buckets.flatMap(({ time, top }) => top.map((heavy) => ({ ...heavy, time })));
  const rows = new Map<string, Text[]>();
  for (const { key, value, time } of all.sort((a, b) => b.value - a.value)) {
    if (rows.size < SHOWN_KEYS && !rows.has(key))
      rows.set(key, [key || dim("(empty key)"), value, timeText(time, stepMs)]);
  }
  return output.table(
    [{ title: "HEAVIEST" }, { title: "MAX", align: "right" }, { title: "WHEN" }],
    rows.values(),
  );
}

export async function printHistory(
  output: Output,
  view: HistoryView,
  screenWidth = process.stdout.columns || 80,
): Promise<void> {
  const { table, field, periodMs, stepMs, buckets, limit } = view;
  if (!output.isTerminal) {
    await printBuckets(output, view, buckets);
    if (limit) await output.lines(limitLines(view, limit).map((line) => `# ${line}`));
    return;
  }
  const period = periodMs ? ` per ${formatSpan(periodMs)}` : "";
  await output.line(
    { text: table, style: "bold" },
    `: each key's highest ${field}${period}, by the ${unitOf(stepMs)} (UTC)`,
  );
  if (!buckets.some(({ keys }) => keys > 0))
    return output.line(`No traffic is on record since ${timeText(view.from, stepMs)}.`);
  await output.line();
  await printChart(output, view, screenWidth);
  await output.line();
  // Latest first, so that an attack which still goes on wins a tie.
  const worst = buckets.filter(({ over = 0 }) => over > 0).reverse();
  const shown =
    worst.length > 0
      ? worst
          .sort((a, b) => (b.over ?? 0) - (a.over ?? 0) || b.max - a.max)
          .slice(0, SHOWN_BUCKETS)
          .sort((a, b) => (a.time < b.time ? -1 : 1))
      : buckets.slice(-SHOWN_BUCKETS);
  await printBuckets(output, view, shown);
  if (buckets.some(({ top }) => top.length > 0)) {
    await output.line();
    await printHeaviest(output, view);
  }
  if (!limit) return;
  await output.line();
  await output.lines(limitLines(view, limit));
}
