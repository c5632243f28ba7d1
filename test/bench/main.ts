// `npm run bench [-- WORK... --repeats N --keys N]`: stickd and real HAProxy 3.2 on the same work.
// Every work checks its results, and fails if any is wrong. Exits 1 if a median misses its target.
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { delay, limit } from "./delay.js";
import { flood } from "./flood.js";
import { fleet, junk } from "./limits.js";
import { live } from "./live.js";
import { quantile, type Figure, type Work } from "./measure.js";
import { join } from "./join.js";
import { sites } from "./sites.js";
import { stalls } from "./stalls.js";
import { ip, moreKeys, moreNodes, pair, start, strings } from "./throughput.js";
import { watched } from "./watched.js";
import { wrk } from "./wrk.js";

const WORKS: Record<string, Work> = {
  ip,
  strings,
  pair,
  live,
  wrk,
  delay,
  limit,
  sites,
  join,
  stalls,
  flood,
  junk,
  fleet,
  start,
  watched,
  keys: moreKeys,
  nodes: moreNodes,
};

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    repeats: { type: "string", default: "3" },
    keys: { type: "string", default: "1000000" },
  },
});
const [repeats, keys] = [Number(values.repeats), Number(values.keys)];
if (positionals.some((name) => !(name in WORKS)) || !(repeats >= 1 && keys >= 10_000)) {
  console.error(
    `usage: npm run bench -- [${Object.keys(WORKS).join("|")}]... [--repeats N] [--keys 10000+]`,
  );
  process.exit(2);
}

const format = (value: number) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3));

function report(runs: Figure[]): void {
  const [{ name, atLeast = -Infinity, atMost = Infinity }] = runs;
  const [least, median, most] = [0, 0.5, 1].map((share) =>
    quantile(
      runs.map(({ value }) => value),
      share,
    ),
  );
  const isMet = median >= atLeast && median <= atMost;
  const target = [
    ...(atLeast > -Infinity ? [`at least ${atLeast}`] : []),
    ...(atMost < Infinity ? [`at most ${atMost}`] : []),
  ].join(" and ");
  const verdict = target ? `${isMet ? "meets" : "MISSES"} ${target}` : "";
  const range = `(${format(least)} to ${format(most)})`;
  console.log(
    `  ${name.padEnd(54)} ${format(median).padStart(7)}  ${range.padEnd(18)} ${verdict}`.trimEnd(),
  );
  if (!isMet) process.exitCode = 1;
}

console.log(
  `${cpus().length} x ${cpus()[0].model}, Node ${process.version}, ${keys} keys; median and range of ${repeats}`,
);
for (const name of positionals.length > 0 ? positionals : Object.keys(WORKS)) {
  console.log(`\n${WORKS[name].title} [${name}]`);
  const runs: Figure[][] = [];
  while (runs.length < repeats) runs.push(await WORKS[name].run(keys));
  runs[0].forEach((_, index) => report(runs.map((figures) => figures[index])));
}
