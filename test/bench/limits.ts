// Memory and stalls at the limits: under peers that misbehave, and under a fleet of many tables.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { UPDATE } from "../../src/protocol/messages.js";
import { frame, hex, table, u32 } from "../protocol/wire.js";
import { define, FINISHED, PAST_LIMITS, plain, times, visit } from "../support/odd-peers.js";
import type { Scope } from "../support/scope.js";
import { ScriptedPeer } from "../support/scripted-peer.js";
import type { Stickd } from "../support/stickd.js";
import { startStickd } from "./load.js";
import { cpuSeconds, quantile, residentBytes, scoped, type Work } from "./measure.js";

const PROBE = new URL("stall-probe.js", import.meta.url);
const MIB = 2 ** 20;
const JUNK_ROUNDS = 30;
const [NODES, BACKENDS] = [100, 1000];

const startProbed = (scope: Scope) =>
  startStickd(scope, { env: { NODE_OPTIONS: `--import ${PROBE}` } });

function longestStallMs({ logs }: Stickd, sinceLine: number): number {
  return logs.slice(sinceLine).reduce((most, { ms }) => Math.max(most, Number(ms ?? 0)), 3);
}

function peakBytes(pid: number): number {
  return 1024 * Number(/^VmHWM:\s+(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, "latin1"))![1]);
}

/** Within the limits of one connection, and costly to keep. */
const ODD: ((prefix: string) => Buffer[])[] = [
  (prefix) => times(2000, (i) => define(i + 1, plain(`${prefix}.${i}`.padEnd(1024, "n")))),
  (prefix) =>
    times(100, (i) => [
      define(i + 1, table(`${prefix}.${i}`, "string", 65_536, "gpc0")),
      ...times(20, (key) => frame(UPDATE, u32(key + 1), `key${key}`, 1)),
    ]).flat(),
  (prefix) => times(2000, (i) => define(i + 1, table(`${prefix}.${i}`, "binary", 65_537, "gpc0"))),
  (prefix) => [define(1, table("/hits.local", "string", prefix.length, "gpc0"))],
  (prefix) => [define(1, plain(prefix)), hex("0a80 20 00")],
  () => [hex("ff00")],
];

/** Sends one count, and waits until the other node has it as the sum. Returns how long that took. */
async function connectPair(scope: Scope, { ports }: Stickd) {
  const tables = [plain("/hits.local"), plain("/hits.clust")];
  let [count, sum, heardMs] = [0, 0, 0];
  const sender = await ScriptedPeer.connect(scope, ports.peer, { name: "sender", tables });
  await ScriptedPeer.connect(scope, ports.peer, {
    name: "reader",
    tables,
    onUpdate: (_name, { values }) => ([sum, heardMs] = [values[0], performance.now()]),
  });
  return async () => {
    const sentMs = performance.now();
    await sender.send("/hits.local", 1, ({ values }) => (values[0] = ++count));
    await scope.waitFor(() => sum, count);
    return heardMs - sentMs;
  };
}

export const junk: Work = {
  title: `${JUNK_ROUNDS * (PAST_LIMITS.length + ODD.length)} connections that break or define odd tables`,
  run: () =>
    scoped(async (scope) => {
      const stickd = await startProbed(scope);
      const passOn = await connectPair(scope, stickd);
      const start = stickd.logs.length;
      const streams = [
        ...PAST_LIMITS.map(([, frames]) => frames),
        ...ODD.map((frames) => (prefix: string) => [...frames(prefix), FINISHED]),
      ];
      for (let round = 0; round < JUNK_ROUNDS; round++) {
        for (const [kind, frames] of streams.entries()) {
          await visit(stickd.ports.peer, `junk${round}.${kind}`, frames(`/j${round}.${kind}`));
        }
        await passOn();
      }
      const late = await ScriptedPeer.connect(scope, stickd.ports.peer, {
        tables: [plain("/new")],
      });
      await scope.waitFor(async () => {
        await late.send("/new", 1, () => {});
        return (await stickd.get("/metrics")).body.includes(
          'entries{table="/new",role="shared"} 1',
        );
      });
      return [
        { name: "resident MiB afterwards", value: residentBytes(stickd.pid!) / MIB, atMost: 300 },
        { name: "resident MiB at the peak", value: peakBytes(stickd.pid!) / MIB, atMost: 300 },
        { name: "longest stall, ms", value: longestStallMs(stickd, start), atMost: 25 },
      ];
    }),
};

export const fleet: Work = {
  title: `${NODES} nodes with ${BACKENDS} tables each connect in turn`,
  run: () =>
    scoped(async (scope) => {
      const stickd = await startProbed(scope);
      const passOn = await connectPair(scope, stickd);
      const [start, pid] = [stickd.logs.length, stickd.pid!];
      const before = cpuSeconds(pid);
      const tables = times(BACKENDS, (i) => plain(`backend${i}`, "server_id server_key"));
      for (let i = 0; i < NODES; i++) {
        await ScriptedPeer.connect(scope, stickd.ports.peer, { name: `lb${i}`, tables });
      }
      const delays = [];
      while (delays.length < 100) delays.push(await passOn());
      const connecting = { cpu: cpuSeconds(pid) - before, stallMs: longestStallMs(stickd, start) };
      const scraped = stickd.logs.length;
      const inSync = async () =>
        (await stickd.get("/metrics")).body.match(/in_sync\{.*\} 1/g)?.length;
      await scope.waitFor(inSync, NODES + 2, 60_000);
      await passOn();
      assert(!stickd.logs.some(({ level }) => level === "warn"), "stickd warned");
      return [
        { name: "CPU seconds", value: connecting.cpu },
        { name: "longest stall, ms", value: connecting.stallMs, atMost: 25 },
        {
          name: "longest stall of a scrape, ms",
          value: longestStallMs(stickd, scraped),
          atMost: 25,
        },
        { name: "median delay of an update, ms", value: quantile(delays, 0.5) },
        { name: "resident MiB", value: residentBytes(pid) / MIB },
      ];
    }),
};
