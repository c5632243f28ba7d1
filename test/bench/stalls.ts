// The longest that the event loop is held up by each job that touches every key.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdir } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import type { TableDefinition } from "../../src/protocol/definition.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import type { Scope } from "../support/scope.js";
import { STICKD_MAIN, type Stickd } from "../support/stickd.js";
import { connect, loadTable, roundOf, sendRounds, startStickd, Tally, targetOf } from "./load.js";
import { scoped, type Figure, type Work } from "./measure.js";

const PROBE = new URL("stall-probe.js", import.meta.url);
const LAST_MS = 3000;

async function listedLines(stickd: Stickd, table: string): Promise<number> {
  const args = [STICKD_MAIN, "show", "table", table, "--data-dir", stickd.dataDir];
  const child = spawn(process.execPath, args, { stdio: ["ignore", "pipe", "inherit"] });
  let lines = 0;
  child.stdout.on("data", (chunk: Buffer) => {
    for (let at = chunk.indexOf(10); at >= 0; at = chunk.indexOf(10, at + 1)) lines++;
  });
  assert.deepEqual(await once(child, "close"), [0, null]);
  return lines;
}

const startProbed = (scope: Scope) =>
  startStickd(scope, { env: { NODE_OPTIONS: `--import ${PROBE}` } });

async function stallOf(stickd: Stickd, name: string, job: () => Promise<unknown>): Promise<Figure> {
  const before = stickd.logs.length;
  await job();
  const gaps = stickd.logs.slice(before).map(({ ms }) => Number(ms ?? 0));
  return { name, value: Math.max(3, ...gaps), atMost: 25 };
}

/** A node fills the first of `before`, and returns with the pair `after`, to be sent every sum. */
function reconfigured(
  name: string,
  keys: number,
  before: TableDefinition[],
  after: TableDefinition[],
): Promise<Figure> {
  return scoped(async (scope) => {
    const stickd = await startProbed(scope);
    const feeder = await connect(scope, targetOf(stickd), before, new Tally(keys));
    await sendRounds(feeder, before[0].name, keys, [roundOf(keys, 1)]);
    feeder.close();
    const tally = new Tally(keys, 1, 1);
    return stallOf(stickd, name, async () => {
      await ScriptedPeer.connect(scope, stickd.ports.peer, {
        tables: after,
        onUpdate: (own, entry) => own === after[1].name && tally.onUpdate(own, entry),
      });
      await tally.complete(scope);
    });
  });
}

/** The new field comes last on the wire, so the others stay where a `Tally` reads them. */
function widened(definition: TableDefinition): TableDefinition {
  const { fields } = table(definition.name, "ip", 4, "http_err_cnt");
  return { ...definition, fields: [...definition.fields, ...fields] };
}

const everyKey = (keys: number) =>
  scoped(async (scope) => {
    const stickd = await startProbed(scope);
    const figures: Figure[] = [];
    const during = async (name: string, job: () => Promise<unknown>) =>
      figures.push(await stallOf(stickd, name, job));
    const tables = [loadTable("/load.local"), loadTable("/load.clust")];
    const feeder = await connect(scope, targetOf(stickd), tables.slice(0, 1), new Tally(keys));
    const send = (round: number) => sendRounds(feeder, "/load.local", keys, [roundOf(keys, round)]);

    await during("table growth", () => send(1));
    await during("lesson", async () => {
      const tally = new Tally(keys, 1, 1);
      const learner = await connect(scope, targetOf(stickd), tables, tally, "lb2");
      await tally.complete(scope);
      learner.close();
    });
    await during("snapshot, under load", async () => {
      const hasSnapshot = async () =>
        (await readdir(stickd.dataDir)).some((name) => /^snapshot-/.test(name));
      for (let round = 2; !(await hasSnapshot()); round++) await send(round);
    });
    await during("listing", async () => assert((await listedLines(stickd, "load.clust")) >= keys));
    // Half of the keys have a connection, and so are read again in the next minute.
    await during("history's minute turns", () => sleep(60_000 - (Date.now() % 60_000) + LAST_MS));
    const round = roundOf(keys, 1);
    const endMs = performance.now() + LAST_MS + keys / 200;
    await feeder.send("/load.local", keys, (entry, index) => {
      round(entry, index);
      entry.ttlMs = Math.ceil(endMs - performance.now());
      // An entry with connections would stay.
      entry.values[1] = 0;
    });
    await feeder.allAcked();
    await sleep(endMs - performance.now() - LAST_MS / 2);
    await during("mass expiry", () =>
      scope.waitFor(async () =>
        /^stickd_table_entries\{.*\} 0$/m.test((await stickd.get("/metrics")).body),
      ),
    );
    return figures;
  });

export const stalls: Work = {
  title: "The longest stall of the event loop, in ms, with the keys in a pair",
  async run(keys) {
    const pair = [loadTable("/load.local"), loadTable("/load.clust")];
    const plain = [loadTable("/load"), loadTable("/load.agg")];
    return [
      ...(await everyKey(keys)),
      await reconfigured("a field is added", keys, pair.slice(0, 1), pair.map(widened)),
      await reconfigured("a shared table becomes a local one", keys, plain.slice(0, 1), plain),
    ];
  },
};
