// What it costs when a sidecar joins sites that already hold data, over a link of limited speed.
import assert from "node:assert/strict";
import { inSyncWith, metric } from "../e2e/sites.js";
import { Link } from "../support/link.js";
import { HOST } from "../support/ports.js";
import { RedisServer } from "../support/redis.js";
import type { Stickd } from "../support/stickd.js";
import { connect, loadTable, roundOf, sendRounds, startStickd, Tally, targetOf } from "./load.js";
import { scoped, type Figure, type Work } from "./measure.js";

const BYTES_PER_SECOND = 6e6;
const TIMEOUT_MS = 120_000;
const TABLES = ["/load", "/load.local", "/load.clust"].map((name) => loadTable(name));

/** Half of each site's keys are shared entries, and half are parts. */
export function joining(sites: number, keys: number): Promise<Figure[]> {
  return scoped(async (scope) => {
    const redis = await RedisServer.start(scope);
    const all: Stickd[] = [];
    for (let site = 0; site < sites; site++)
      all.push(await startStickd(scope, { name: `s${site}`, args: ["--redis", redis.url] }));
    const sum = async (name: string) =>
      (await Promise.all(all.map((one) => metric(one, name)))).reduce((a = 0, b = 0) => a + b, 0)!;
    const areInSync = async () =>
      (await Promise.all(all.map(inSyncWith))).every(({ length }) => length === all.length - 1);
    await scope.waitFor(areInSync, true, TIMEOUT_MS);

    const ownKeys = Math.floor(keys / sites);
    const tallies = [];
    for (const [site, sidecar] of all.entries()) {
      const tally = new Tally(sites * ownKeys, 1, 1);
      tallies.push({
        tally,
        peer: await connect(scope, targetOf(sidecar), TABLES, tally, `lb${site}`),
      });
    }
    const emptyBytes = await sum("redis_sent_bytes_total");
    for (const [site, { peer }] of tallies.entries()) {
      for (const { name } of TABLES.slice(0, 2))
        await sendRounds(peer, name, ownKeys, [roundOf(ownKeys, 1, { first: site * ownKeys })]);
    }
    for (const { tally } of tallies) await tally.complete(scope);
    const fullBytes = await sum("redis_sent_bytes_total");

    const link = await Link.start(scope, redis.port);
    link.bytesPerSecond = BYTES_PER_SECOND;
    const args = ["--redis", `redis://${HOST}:${link.port}`];
    const joiner = await startStickd(scope, { name: "joiner", args });
    const startMs = performance.now();
    await scope.waitFor(async () => (await inSyncWith(joiner)).length, sites, TIMEOUT_MS);
    const seconds = (performance.now() - startMs) / 1000;
    all.push(joiner);
    await scope.waitFor(areInSync, true, TIMEOUT_MS);
    const joinBytes = (await sum("redis_sent_bytes_total")) - fullBytes;
    assert.equal(await metric(joiner, "redis_outages_total"), 0, "Redis cut the joiner off");
    for (const tables of [TABLES.slice(0, 1), TABLES.slice(1)]) {
      const tally = new Tally(sites * ownKeys, 1, 1);
      await connect(scope, targetOf(joiner), tables, tally, `reader${tables.length}`);
      await tally.complete(scope);
    }
    const copies = joinBytes / (fullBytes - emptyBytes);
    return [
      { name: `${sites} sites: MB published for the join`, value: joinBytes / 1e6 },
      { name: `${sites} sites: copies of the data`, value: copies, atMost: 1.2 },
      { name: `${sites} sites: seconds until in sync`, value: seconds },
    ];
  });
}

export const join: Work = {
  title: "A sidecar joins over 48 Mbit/s; a fifth of the keys are in a shared table, and in a pair",
  run: async (keys) => [...(await joining(3, keys / 5)), ...(await joining(12, keys / 5))],
};
