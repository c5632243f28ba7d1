// Two sidecars on one Redis: how soon a change crosses, and what crossing costs each process.
import { RedisServer } from "../support/redis.js";
import type { Scope } from "../support/scope.js";
import { delays } from "./delay.js";
import {
  allRounds,
  connect,
  loadTable,
  ROUNDS,
  sendRounds,
  startStickd,
  Tally,
  targetOf,
} from "./load.js";
import { cpuSeconds, quantile, scoped, type Work } from "./measure.js";
import { inSyncWith, metric, peerLines } from "../e2e/sites.js";

async function twoSidecars(scope: Scope) {
  const redis = await RedisServer.start(scope);
  const args = ["--redis", redis.url];
  const [near, far] = await Promise.all(
    ["s1", "s2"].map((name) => startStickd(scope, { name, args })),
  );
  await scope.waitFor(() => Promise.all([near, far].map(inSyncWith)), [["s2"], ["s1"]]);
  return { redis, near, far };
}

/** A node at one site reports every key, and one at the other must receive every sum. */
function crossing(keys: number) {
  return scoped(async (scope) => {
    const { redis, near, far } = await twoSidecars(scope);
    const tables = [loadTable("/load.local"), loadTable("/load.clust")];
    const [own, tally] = [new Tally(keys), new Tally(keys)];
    const sender = await connect(scope, targetOf(near), tables, own, "lb1");
    await connect(scope, targetOf(far), tables, tally, "lb2");
    const rounds = allRounds(keys);
    const used = () => [near.pid!, far.pid!, redis.pid].map(cpuSeconds);
    const [before, startMs] = [used(), performance.now()];
    await Promise.all([
      sendRounds(sender, "/load.local", keys, rounds),
      own.complete(scope),
      tally.complete(scope),
    ]);
    const seconds = (performance.now() - startMs) / 1000;
    const cpu = used().map((after, index) => after - before[index]);
    return { seconds, cpu, bytes: (await metric(near, "redis_sent_bytes_total"))! };
  });
}

export const sites: Work = {
  title: "Two sites on one Redis: delay at 10,000 updates a second, and every key sent across",
  async run(keys) {
    const samples = await delays({}, async (scope) => {
      const { near, far } = await twoSidecars(scope);
      const nodes = [near, far].map((one) => ({ version: "3.2" as const, peers: peerLines(one) }));
      return { nodes, stickd: [] };
    });
    const { seconds, cpu, bytes } = await crossing(keys);
    const updates = ROUNDS * keys;
    return [
      { name: "across Redis, p50 in ms", value: quantile(samples, 0.5) },
      { name: "across Redis, p99 in ms", value: quantile(samples, 0.99) },
      { name: "million updates a second, end to end", value: updates / seconds / 1e6 },
      ...["sending sidecar", "receiving sidecar", "Redis"].map((who, index) => ({
        name: `${who}, million updates per CPU second`,
        value: updates / cpu[index] / 1e6,
      })),
      { name: "bytes published per update", value: bytes / updates },
    ];
  },
};
