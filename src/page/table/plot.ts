/** What uPlot needs to draw a history: the values above, and the number of keys below. */
import uPlot from "uplot";
import { short, time } from "../format.js";
import type { Slot } from "./timeline.js";

export const LINES = ["max", "p99", "p90", "p50"] as const;
/** Where lines coincide, the highest is on top. */
const DRAWN = LINES.toReversed();

const DAY_S = 86_400;
const FONT = "12px system-ui, sans-serif";
const AXIS_WIDTH = 48;
// eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment -- the enum is only in uPlot's types
const ARC_SINH: uPlot.Scale.Distr = 4;
const WHOLE_STEPS = Array.from({ length: 16 }, (_, power) =>
  [1, 2, 5].map((step) => step * 10 ** power),
).flat();

/** Read at each drawing, since the theme can change. */
function colour(name: string): () => string {
  return () => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

/** A value between two gaps has no line to be seen by. */
function lonePoints(plot: uPlot, series: number): number[] {
  const values = Array.from(plot.data[series]);
  const isGap = (at: number): boolean => typeof values[at] !== "number";
  return values.flatMap((_, at) => (!isGap(at) && isGap(at - 1) && isGap(at + 1) ? [at] : []));
}

function line(name: string, more: uPlot.Series = {}): uPlot.Series {
  const stroke = colour(name);
  return { stroke, width: 1.5, points: { show: false, filter: lonePoints, fill: stroke }, ...more };
}

function axis(more: uPlot.Axis): uPlot.Axis {
  const grid = { stroke: colour("line"), width: 1 };
  return { stroke: colour("quiet"), font: FONT, grid, ticks: { show: false }, ...more };
}

function timeLabels(
  _plot: uPlot,
  ticks: number[],
  _axis: number,
  _space: number,
  stepS: number,
): string[] {
  return ticks.map((atS) => {
    const clock = time(1000 * atS, "minute");
    return stepS >= DAY_S || clock === "00:00" ? time(1000 * atS, "day") : clock;
  });
}

function powersOfTen(_plot: uPlot, _axis: number, _least: number, most: number): number[] {
  return [0, ...Array.from({ length: Math.floor(Math.log10(most)) + 1 }, (_, at) => 10 ** at)];
}

export interface Layout {
  readonly height: number;
  readonly options: Omit<uPlot.Options, "width" | "height">;
  data(slots: readonly Slot[], limit?: number): uPlot.AlignedData;
}

function common(
  times: uPlot.Axis,
  values: uPlot.Axis,
  scale?: uPlot.Scale,
): Partial<uPlot.Options> {
  const headroom = scale?.distr ? 1.5 : 1.08;
  const range: uPlot.Range.Function = (_plot, _least, most) => [0, Math.max(2, headroom * most)];
  return {
    legend: { show: false },
    padding: [8, 16, 0, 0],
    cursor: { y: false, drag: { x: false }, points: { show: false }, sync: { key: "history" } },
    scales: { y: { range, ...scale } },
    axes: [
      axis({ space: 70, values: timeLabels, grid: { show: false }, ...times }),
      axis({
        size: AXIS_WIDTH,
        incrs: WHOLE_STEPS,
        values: (_plot, ticks) => ticks.map(short),
        ...values,
      }),
    ],
  };
}

const timesOf = (slots: readonly Slot[]): number[] => slots.map(({ atMs }) => atMs / 1000);

/** The log scale is an arc sinh, which has room for zero. */
export function valuesLayout(isLog: boolean): Layout {
  const log = { splits: powersOfTen, filter: (_plot: uPlot, ticks: number[]) => ticks };
  return {
    height: 250,
    options: {
      ...common({ size: 30 }, isLog ? log : {}, isLog ? { distr: ARC_SINH } : {}),
      series: [{}, ...DRAWN.map((name) => line(name)), line("limit", { dash: [6, 5] })],
    },
    data: (slots, limit) => [
      timesOf(slots),
      ...DRAWN.map((name) => slots.map(({ bucket }) => bucket?.[name] ?? null)),
      slots.map(() => limit ?? null),
    ],
  };
}

export const KEYS_LAYOUT: Layout = {
  height: 90,
  options: {
    ...common({ size: 10, values: () => [] }, { space: 24 }),
    series: [
      {},
      line("keys", { fill: colour("keys-fill"), width: 1 }),
      line("limit", {
        fill: colour("limit"),
        width: 0,
        // One key among thousands makes a bar too low to see.
        points: { show: true, size: 4, width: 0, fill: colour("limit") },
        paths: uPlot.paths.bars?.({ size: [0.8, 12, 1] }),
      }),
    ],
  },
  data: (slots) => [
    timesOf(slots),
    slots.map(({ bucket }) => bucket?.keys ?? null),
    slots.map(({ bucket }) => bucket?.over || null),
  ],
};
