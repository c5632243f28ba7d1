// Updates per CPU second and memory per entry, beside HAProxy's and as the fleet grows.
import { setTimeout as sleep } from "node:timers/promises";
import { RELEASE, releaseMain } from "../support/release.js";
import type { Scope } from "../support/scope.js";
import {
  allRounds,
  connect,
  loadTable,
  roundOf,
  ROUNDS,
  sendRounds,
  startHaproxy,
  startStickd,
  Tally,
  targetOf,
  type KeyKind,
  type Target,
} from "./load.js";
import {
  cpuSeconds,
  residentBytes,
  percentOfCore,
  scoped,
  usageOf,
  type Figure,
  type Work,
} from "./measure.js";
import { PLAIN } from "./setting.js";

const IDLE_MS = 10_000;
/** How many times as fast as the release a build must be. */
const MIN_SPEEDUP = 1.4;
/** A build may take no more memory than the release, but resident size varies by this share. */
const MEMORY_NOISE = 0.03;

/** A shared machine's speed swings by half within seconds, so servers that are compared take turns. */
const TURNS_PER_ROUND = 4;

/** Sends the load into a shared table of each, then reads every entry back. */
async function intakes(scope: Scope, targets: Target[], keys: number, kind: KeyKind) {
  const feeders = [];
  for (const target of targets) {
    const tally = new Tally(keys);
    const peer = await connect(scope, target, [loadTable("/load", kind)], tally);
    const { pid } = target;
    feeders.push({ pid, tally, peer, cpu: cpuSeconds(pid), bytes: residentBytes(pid) });
  }
  const turnKeys = Math.ceil(keys / TURNS_PER_ROUND);
  for (const fill of allRounds(keys, { kind })) {
    for (let first = 0; first < keys; first += turnKeys) {
      const count = Math.min(turnKeys, keys - first);
      for (const { peer } of feeders)
        await sendRounds(peer, "/load", count, [(entry, index) => fill(entry, first + index)]);
    }
  }
  const costs = feeders.map(({ pid, cpu, bytes }) => ({
    rate: (ROUNDS * keys) / (cpuSeconds(pid) - cpu),
    bytes: (residentBytes(pid) - bytes) / keys,
  }));
  for (const { peer, tally } of feeders) {
    await peer.learn();
    await tally.complete(scope);
  }
  return costs;
}

const intake = async (scope: Scope, target: Target, keys: number, kind: KeyKind) =>
  (await intakes(scope, [target], keys, kind))[0];

const stickdIntake = (keys: number, kind: KeyKind) =>
  scoped(async (scope) => intake(scope, targetOf(await startStickd(scope)), keys, kind));

const haproxyIntake = (keys: number, kind: KeyKind) =>
  scoped(async (scope) => intake(scope, await startHaproxy(scope, kind), keys, kind));

/** Each key is reported by `parts` of the nodes, and every node must receive every sum. */
export function summing(nodes: number, keys: number, parts: number, setting = PLAIN) {
  return scoped(async (scope) => {
    const stickd = await setting.start(scope);
    const target = targetOf(stickd);
    const tables = [loadTable("/load.local"), loadTable("/load.clust")];
    const ownKeys = Math.floor((keys * parts) / nodes);
    const allKeys = (ownKeys * nodes) / parts;
    const feeders = await Promise.all(
      Array.from({ length: nodes }, async (_, index) => {
        const tally = new Tally(allKeys, parts);
        const rounds = allRounds(ownKeys, {
          seed: index,
          first: Math.floor(index / parts) * ownKeys,
        });
        return {
          tally,
          rounds,
          peer: await connect(scope, target, tables, tally, `lb${index + 1}`),
        };
      }),
    );
    await setting.beforeLoad?.(scope, stickd, tables[1].name);
    const usage = await usageOf(target.pid, () =>
      Promise.all(
        feeders.map(async ({ peer, rounds, tally }) => {
          await sendRounds(peer, "/load.local", ownKeys, rounds);
          await tally.complete(scope);
        }),
      ),
    );
    const received = ROUNDS * ownKeys * nodes;
    const sent = feeders.reduce((sum, { tally }) => sum + tally.received, 0);
    return {
      rate: received / usage.cpuSeconds,
      nsPerUpdate: (1e9 * usage.cpuSeconds) / (received + sent),
      bytesPerPart: usage.grownBytes / (ownKeys * nodes),
    };
  });
}

type Cost = Record<"rate" | "bytes", number>;

function besideRelease(ours: Cost, released: Cost, unit: string): Figure[] {
  return [
    { name: `${RELEASE}, million updates per CPU second`, value: released.rate / 1e6 },
    {
      name: `speed, times ${RELEASE}'s`,
      value: ours.rate / released.rate,
      atLeast: MIN_SPEEDUP,
    },
    { name: `${RELEASE}, bytes per ${unit}`, value: released.bytes },
    {
      name: `memory, times ${RELEASE}'s`,
      value: ours.bytes / released.bytes,
      atMost: 1 + MEMORY_NOISE,
    },
  ];
}

function sharedWork(kind: KeyKind, title: string, atLeast: number, atMost: number): Work {
  return {
    title,
    async run(keys) {
      const [ours, released, theirs] = await scoped(async (scope) => {
        const builds = [
          await startStickd(scope),
          await startStickd(scope, { main: await releaseMain() }),
        ];
        return intakes(
          scope,
          [...builds.map(targetOf), await startHaproxy(scope, kind)],
          keys,
          kind,
        );
      });
      return [
        { name: "stickd, million updates per CPU second", value: ours.rate / 1e6 },
        { name: "HAProxy, million updates per CPU second", value: theirs.rate / 1e6 },
        { name: "speed, times HAProxy's", value: ours.rate / theirs.rate, atLeast },
        { name: "stickd, bytes per entry", value: ours.bytes },
        { name: "HAProxy, bytes per entry", value: theirs.bytes },
        { name: "memory, times HAProxy's", value: ours.bytes / theirs.bytes, atMost },
        ...besideRelease(ours, released, "entry"),
      ];
    },
  };
}

export const ip = sharedWork("ip", "IPv4 keys into a shared table", 3, 0.5);
export const strings = sharedWork("string", "32-byte string keys into a shared table", 2, 0.6);

export const pair: Work = {
  title: "Three nodes report every key into a pair, and receive the sums",
  async run(keys) {
    const costOf = async (main?: string): Promise<Cost> => {
      const { rate, bytesPerPart } = await summing(3, keys, 3, {
        start: (scope) => startStickd(scope, { main }),
      });
      return { rate, bytes: 3 * bytesPerPart };
    };
    const [ours, theirs] = [await costOf(), await haproxyIntake(keys, "ip")];
    const released = await costOf(await releaseMain());
    return [
      { name: "stickd, million incoming updates per CPU second", value: ours.rate / 1e6 },
      { name: "speed, times HAProxy merely storing", value: ours.rate / theirs.rate, atLeast: 1 },
      { name: "stickd, bytes per key with its three parts", value: ours.bytes },
      ...besideRelease(ours, released, "key"),
    ];
  },
};

export const moreKeys: Work = {
  title: "Ten times the keys",
  async run(keys) {
    const [few, many] = [await stickdIntake(keys, "ip"), await stickdIntake(10 * keys, "ip")];
    return [
      { name: "ns per update", value: 1e9 / many.rate },
      { name: "cost per update, times that with a tenth", value: few.rate / many.rate, atMost: 2 },
      { name: "bytes per entry", value: many.bytes },
    ];
  },
};

export const moreNodes: Work = {
  title: "From 10 to 100 nodes, which all receive every sum",
  async run(keys) {
    const [few, many] = [await summing(10, keys / 5, 1), await summing(100, keys / 5, 1)];
    const [fewHot, manyHot] = [
      await summing(10, keys / 100, 10),
      await summing(100, keys / 100, 100),
    ];
    return [
      { name: "one part per key: ns per update in or out, 10 nodes", value: few.nsPerUpdate },
      { name: "one part per key: ns per update in or out, 100 nodes", value: many.nsPerUpdate },
      {
        name: "one part per key: cost, times that with 10",
        value: many.nsPerUpdate / few.nsPerUpdate,
        atMost: 2,
      },
      {
        name: "one part per key: memory, times that with 10",
        value: many.bytesPerPart / few.bytesPerPart,
        atMost: 2,
      },
      { name: "every node has every key: ns per update, 10 nodes", value: fewHot.nsPerUpdate },
      { name: "every node has every key: ns per update, 100 nodes", value: manyHot.nsPerUpdate },
      {
        name: "every node has every key: cost, times that with 10",
        value: manyHot.nsPerUpdate / fewHot.nsPerUpdate,
        atMost: 2,
      },
    ];
  },
};

export const start: Work = {
  title: "Start from disk after a kill, then idle",
  async run(keys) {
    const tables = [loadTable("/load")];
    const theirs = await scoped(async (scope) => {
      const target = await startHaproxy(scope, "ip");
      const peer = await connect(scope, target, tables, new Tally(keys));
      const round = roundOf(keys, 1);
      return usageOf(target.pid, () => sendRounds(peer, "/load", keys, [round]));
    });
    return scoped(async (scope) => {
      const stickd = await startStickd(scope);
      const feeder = await connect(scope, targetOf(stickd), tables, new Tally(keys));
      await sendRounds(feeder, "/load", keys, allRounds(keys));
      await stickd.kill();
      const startMs = performance.now();
      await stickd.start();
      const seconds = (performance.now() - startMs) / 1000;
      const tally = new Tally(keys);
      await connect(scope, targetOf(stickd), tables, tally);
      await tally.complete(scope);
      const idle = await usageOf(stickd.pid!, () => sleep(IDLE_MS));
      return [
        { name: "stickd, seconds from exec to ready", value: seconds },
        { name: "HAProxy, seconds to take each entry in once", value: theirs.wallSeconds },
        { name: "time, times HAProxy's", value: seconds / theirs.wallSeconds, atMost: 1 },
        {
          name: "idle with a node connected, % of a core",
          value: percentOfCore(idle),
          atMost: 2,
        },
      ];
    });
  },
};
