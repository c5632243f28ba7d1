// What history and an open page cost. The page is the real one, in Chromium, on the table under load.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Browser, Page } from "playwright-core";
import { DAY_MS } from "../../src/history/tiers.js";
import { seedHistory } from "../history/seed.js";
import { startBrowser } from "../support/browser.js";
import { HOST } from "../support/ports.js";
import type { Scope } from "../support/scope.js";
import { Stickd } from "../support/stickd.js";
import { stickdPercent } from "./live.js";
import { connect, loadTable, roundOf, sendRounds, startStickd, Tally, targetOf } from "./load.js";
import { percentOfCore, scoped, usageOf, type Figure, type Work } from "./measure.js";
import type { Setting } from "./setting.js";
import { summing } from "./throughput.js";

const TOKEN = "bench";
const PROBE = new URL("stall-probe.js", import.meta.url);
const CLUSTER = "/load.clust";

/** The least load, where the page's fixed cost weighs most, and the most nodes, where a scrape does. */
const LIVE_ROWS = [
  { nodes: 3, perSecond: 5000 },
  { nodes: 50, perSecond: 2000 },
];
const MOST_LOST = 0.1;
/** For the journal, and for the compiler's work on the page's first questions. */
const SETTLE_MS = 4000;
const IDLE_MS = 15_000;

const BARE: Setting = { start: (scope) => startStickd(scope, { args: ["--no-history"] }) };

/** With a day of busy minutes for the standard load's table. */
async function startRemembering(scope: Scope, env?: Record<string, string>): Promise<Stickd> {
  const tokenFile = join(await scope.tempDir(), "token");
  await writeFile(tokenFile, TOKEN);
  const stickd = await Stickd.create(scope, { env });
  const peaks = Array.from({ length: 500 }, (_, key) => Math.ceil(1.02 ** key));
  const table = { name: "/load", keyType: "ip", keySize: 4 };
  const seed = { table, field: "http_req_rate", periodMs: 60_000, peaks: () => peaks };
  await seedHistory(stickd.dataDir, { fromMs: Date.now() - DAY_MS }, seed);
  await stickd.start(["--max-entries", "16m", "--api-read-token-file", tokenFile]);
  return stickd;
}

/** Resolves once the table's chart is drawn. The page polls until the scope ends. */
async function openPage(scope: Scope, browser: Browser, stickd: Stickd, table: string) {
  const page = await browser.newPage();
  scope.defer(() => page.close());
  await page.goto(`http://${HOST}:${stickd.ports.http}/#/table?name=${table}`);
  await page.getByLabel("Token", { exact: true }).fill(TOKEN);
  await page.keyboard.press("Enter");
  await page.getByRole("application").waitFor();
  return page;
}

let isBareFirst = false;

/** The machine's speed drifts, so the two take turns to go first. */
async function compared(
  label: string,
  unit: string,
  browser: Browser,
  costOf: (setting: Setting) => Promise<number>,
): Promise<Figure[]> {
  const setting: Setting = {
    start: startRemembering,
    beforeLoad: (scope, stickd, table) => openPage(scope, browser, stickd, table),
  };
  isBareFirst = !isBareFirst;
  const order = isBareFirst ? [BARE, setting] : [setting, BARE];
  const costs = [await costOf(order[0]), await costOf(order[1])];
  const [bare, watched] = isBareFirst ? costs : costs.reverse();
  return [
    { name: `${label}: bare, ${unit}`, value: bare },
    { name: `${label}: watched, ${unit}`, value: watched },
    { name: `${label}: times the bare cost`, value: watched / bare, atMost: 1 + MOST_LOST },
  ];
}

/** One node has reported every key, and has been sent the sums. */
async function filled(scope: Scope, keys: number, env?: Record<string, string>): Promise<Stickd> {
  const stickd = await startRemembering(scope, env);
  const tally = new Tally(keys, 1, 1);
  const tables = [loadTable("/load.local"), loadTable(CLUSTER)];
  const feeder = await connect(scope, targetOf(stickd), tables, tally);
  await sendRounds(feeder, tables[0].name, keys, [roundOf(keys, 1)]);
  await tally.complete(scope);
  return stickd;
}

function idle(browser: Browser, keys: number): Promise<Figure> {
  return scoped(async (scope) => {
    const stickd = await filled(scope, keys);
    await openPage(scope, browser, stickd, CLUSTER);
    await sleep(SETTLE_MS);
    const value = percentOfCore(await usageOf(stickd.pid!, () => sleep(IDLE_MS)));
    return { name: "idle and watched, % of a core", value, atMost: 2 };
  });
}

/** Each view, and the dearest questions: a day's heaviest keys, and a ranking of every key. */
async function tour(page: Page): Promise<void> {
  const visit = async (hash: string, text: string): Promise<void> => {
    await page.goto(page.url().replace(/#.*/, hash));
    await page.getByText(text).first().waitFor();
  };
  await visit(`#/table?name=${CLUSTER}&since=1d&limit=100`, "would have hit");
  await page.getByRole("application").press("Home");
  await page.keyboard.press("Enter");
  await page.getByRole("region", { name: "Heaviest then" }).getByRole("link").first().waitFor();
  await visit("#/", "None yet");
  await visit(`#/table?name=${CLUSTER}&field=http_req_cnt`, "10.");
  await visit("#/key?key=10.0.0.1", "lb1");
}

/** Apart from `idle`, since the probe's timer costs more than an idle stickd does. */
function longestStall(browser: Browser, keys: number): Promise<Figure> {
  return scoped(async (scope) => {
    const stickd = await filled(scope, keys, { NODE_OPTIONS: `--import ${PROBE}` });
    const before = stickd.logs.length;
    await tour(await openPage(scope, browser, stickd, CLUSTER));
    const gaps = stickd.logs.slice(before).filter(({ code }) => code === "STALL");
    const value = Math.max(3, ...gaps.map(({ ms }) => Number(ms)));
    return { name: "longest stall while every view is opened, ms", value, atMost: 25 };
  });
}

export const watched: Work = {
  title: "History and an open page (watched), beside --no-history and no page (bare)",
  run: (keys) =>
    scoped(async (scope) => {
      const browser = await startBrowser(scope);
      const figures: Figure[] = [];
      for (const row of LIVE_ROWS) {
        const costOf = (setting: Setting) => stickdPercent(row, setting);
        figures.push(
          ...(await compared(`live, ${row.nodes} nodes`, "% of a core", browser, costOf)),
        );
      }
      const nsPerUpdate = async (setting: Setting) =>
        1e9 / (await summing(3, keys, 3, setting)).rate;
      figures.push(...(await compared("pair", "ns per incoming update", browser, nsPerUpdate)));
      return [...figures, await idle(browser, keys), await longestStall(browser, keys)];
    }),
};
