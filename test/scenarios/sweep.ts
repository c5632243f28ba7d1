// Plays seeded histories of bans, lifts and clears through a fault against real HAProxy, and prints
// those that do not end with the last change. Exits with 1 unless a loss or a blind spot explains each.
//
//   npm run build && node --import tsx test/scenarios/sweep.ts [--histories 1440] [--seed 1]
//     [--only cut,restart,pair] [--haproxy 3.4+] [--fleets 6] [--hide-excused]
//
// Each setting gets a fleet of its own, in which every history has its own key. Keys are evidence of
// each other's fate, so also try few of them: `--histories 18` gives each fleet one.
import { parseArgs } from "node:util";
import { Dice } from "../simulation/clock.js";
import type { Version } from "../support/find-haproxy.js";
import { Scope } from "../support/scope.js";
import { BLIND_SPOTS, blindSpotFor, describeSteps, drawHistory } from "./histories.js";
import { EVENTS, FAULTS, isRestartHidden, KINDS, LOSSES } from "./histories.js";
import { lossesFor, rightReading, ROUNDS } from "./histories.js";
import type { BlindSpot, History, Phase, Reading, Setting } from "./histories.js";
import { RealStage } from "./real.js";
import { TABLES, viewOf, type Node, type Table } from "./stage.js";

/** Between two steps of a history: long enough that their order is beyond doubt. */
const ROUND_GAP_MS = 1000;
/** Readings that are wrong count as final once they have stayed so for this long. */
const QUIET_MS = 12_000;
/** The same for readings that are right. */
const HOLD_MS = 3000;
const MAX_WAIT_MS = 60_000;

const TABLES_OF: Record<Setting["kind"], Table[]> = {
  pair: TABLES.slice(1),
  shared: [TABLES[0]],
  "no-expire": [{ ...TABLES[0], expireMs: 0 }],
};

const { values: flags } = parseArgs({
  options: {
    histories: { type: "string", default: "1440" },
    seed: { type: "string", default: "1" },
    only: { type: "string", default: "" },
    haproxy: { type: "string", default: "3.4+" },
    fleets: { type: "string", default: "6" },
    "hide-excused": { type: "boolean", default: false },
  },
});

type Verdict = "right" | "excused" | "wrong";

interface Result {
  readonly verdict: Verdict;
  readonly blindSpot?: BlindSpot;
  readonly line: string;
}

const nameOf = ({ fault, event, kind }: Setting) => `${fault},${event},${kind}`;
const show = ({ tag, count }: Reading) =>
  `tag ${tag}${count === undefined ? "" : ` count ${count}`}`;

async function playPhase(stage: RealStage, table: string, histories: History[], phase: Phase) {
  const [stickd] = stage.sidecars;
  for (let round = 0; round < ROUNDS[phase]; round++) {
    const commands = [];
    for (const { key, steps } of histories) {
      const step = steps.filter((each) => each.phase === phase).at(round);
      const node = stage.nodes.find(({ name }) => name === step?.who);
      if (!step) continue;
      if (node) {
        step.held = await node.read(table, key, "gpt0");
        await node.track(table, key, step.tag);
      } else {
        const isClear = step.act === "clear";
        const command = isClear
          ? stickd.clear(table, key)
          : stickd.set(table, key, { gpt0: step.tag });
        // Awaited below.
        command.catch(() => {});
        commands.push(command);
      }
    }
    await Promise.all(commands);
    await stage.pass(ROUND_GAP_MS);
  }
}

async function read(node: Node, table: string, key: string): Promise<Reading> {
  const view = viewOf(table);
  const tag = await node.read(view, key, "gpt0");
  return view === table ? { tag } : { tag, count: await node.read(view, key, "http_req_cnt") };
}

async function judge(stage: RealStage, setting: Setting, histories: History[]) {
  const isHidden = isRestartHidden(histories, setting);
  const results: Result[] = [];
  for (const history of histories) {
    const table = TABLES_OF[setting.kind][0].name;
    const readings = await Promise.all(stage.nodes.map((node) => read(node, table, history.key)));
    const agree = new Set(readings.map(show)).size === 1;
    const losses = agree ? lossesFor(history, setting, readings[0], isHidden) : undefined;
    const verdict = !losses ? "wrong" : losses.length > 0 ? "excused" : "right";
    const blindSpot = !losses && agree ? blindSpotFor(history, setting, readings[0]) : undefined;
    const got = agree
      ? show(readings[0])
      : readings.map((reading, at) => `${stage.nodes[at].name} ${show(reading)}`).join(", ");
    const notes: string[] = losses?.map((loss) => LOSSES[loss]) ?? [];
    if (blindSpot) notes.push(`blind spot: ${BLIND_SPOTS[blindSpot]}`);
    const line =
      `${verdict.padEnd(7)} ${nameOf(setting)} ${history.key}: ${describeSteps(history)} => ` +
      `${got}, not ${show(rightReading(history, setting))}${notes.map((n) => ` [${n}]`).join("")}`;
    results.push({ verdict, blindSpot, line });
  }
  return results;
}

async function judgeOnceQuiet(stage: RealStage, setting: Setting, histories: History[]) {
  const endMs = stage.nowMs + MAX_WAIT_MS;
  for (let last = "", sinceMs = 0; ; await stage.pass(HOLD_MS)) {
    const results = await judge(stage, setting, histories);
    const lines = results.map(({ line }) => line).join();
    if (lines !== last) [last, sinceMs] = [lines, stage.nowMs];
    const quietMs = results.some(({ verdict }) => verdict === "wrong") ? QUIET_MS : HOLD_MS;
    if (stage.nowMs - sinceMs >= quietMs) return results;
    if (stage.nowMs > endMs) throw new Error("the readings do not come to rest");
  }
}

async function play(stage: RealStage, setting: Setting, histories: History[]) {
  const tables = TABLES_OF[setting.kind];
  const table = tables[0].name;
  const { stickd, a } = await stage.fleet({}, { tables });
  await playPhase(stage, table, histories, "before");
  await stage.settled();

  if (setting.fault === "cut") a.cut();
  else await stickd.kill();
  await stage.connected();
  await stage.pass(ROUND_GAP_MS);
  await playPhase(stage, table, histories, "early");
  if (setting.event !== "nothing") await a[setting.event]();
  if (setting.event === "reload") {
    await stage.eventually("A has inherited its tables", () => a.hasLearned(), true);
  }
  await playPhase(stage, table, histories, "late");

  if (setting.fault === "cut") a.heal();
  else await stickd.start();
  await stage.settled();
  await stage.addNode({ tables });
  await stage.settled();
  return judgeOnceQuiet(stage, setting, histories);
}

function tallyLine(name: string, results: Result[]) {
  const cells = (["right", "excused", "wrong"] as const).map(
    (verdict) => results.filter((result) => result.verdict === verdict).length,
  );
  const share = ((100 * cells[2]) / Math.max(1, results.length)).toFixed(1);
  return `${name.padEnd(26)}${[results.length, ...cells, `${share}%`].map(column).join("")}`;
}

const column = (cell: string | number) => String(cell).padStart(9);

const ALL = FAULTS.flatMap((fault) =>
  EVENTS.flatMap((event) => KINDS.map((kind): Setting => ({ fault, event, kind }))),
);
// A setting has the same histories whichever others are played, so that `--only` replays it.
const perSetting = Math.ceil(Number(flags.histories) / ALL.length);
const words = flags.only.split(",").filter(Boolean);
const settings = ALL.filter((each) => words.every((word) => Object.values(each).includes(word)));
if (settings.length === 0 || !(perSetting > 0) || !(Number(flags.fleets) > 0)) {
  throw new Error("nothing to play: check --only, --histories and --fleets");
}

const resultsOf = new Map<Setting, Result[]>();
const queue = [...settings];

async function work() {
  for (let setting; (setting = queue.shift());) {
    const dice = new Dice(Number(flags.seed) * ALL.length + ALL.indexOf(setting));
    const histories: History[] = [];
    while (histories.length < perSetting) {
      histories.push(drawHistory(dice, `h${histories.length + 1}`, setting));
    }
    const scope = new Scope();
    try {
      const stage = new RealStage(scope, flags.haproxy as Version);
      resultsOf.set(setting, await play(stage, setting, histories));
    } catch (error) {
      console.error(`${nameOf(setting)} did not finish: ${String(error)}\n${scope.logs()}`);
    } finally {
      await scope.close();
    }
  }
}

await Promise.all(Array.from({ length: Number(flags.fleets) }, work));

const results = settings.flatMap((setting) => resultsOf.get(setting) ?? []);
const wrong = results.filter(({ verdict }) => verdict === "wrong");
const excused = results.filter(({ verdict }) => verdict === "excused" && !flags["hide-excused"]);
console.log("Steps are: before the fault | during it | after A's reload or restart, if any.\n");
for (const { line } of [...excused, ...wrong]) console.log(line);
console.log(`\n${"".padEnd(26)}${["played", "right", "excused", "wrong"].map(column).join("")}`);
for (const setting of settings) {
  const own = resultsOf.get(setting);
  console.log(own ? tallyLine(nameOf(setting), own) : `${nameOf(setting)} did not finish`);
}
console.log(tallyLine("all", results));
for (const [name, words] of Object.entries(BLIND_SPOTS)) {
  const { length } = wrong.filter(({ blindSpot }) => blindSpot === name);
  console.log(`In ${length} of the wrong ones, ${words}.`);
}
process.exitCode =
  wrong.some(({ blindSpot }) => !blindSpot) || resultsOf.size < settings.length ? 1 : 0;
