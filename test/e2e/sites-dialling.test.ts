// Finding the right Redis: failovers, slow names, client certificates and Unix sockets.
import { once } from "node:events";
import { copyFile, readFile } from "node:fs/promises";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { createServer } from "node:tls";
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { runStickd } from "../cli/run.js";
import { Authority } from "../support/certificates.js";
import { Haproxy, HOST, Link, test, type Scope, type Stickd } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import { MockResolver } from "../support/resolver.js";
import {
  CONFIG,
  inSyncWith,
  KEY,
  logged,
  metric,
  startSidecar,
  startSites,
  sums,
} from "./sites.js";

const USER = "user fleet on >hush resetchannels &stickd:* +publish +subscribe";

const errors = (stickd: Stickd) => logged(stickd, "REDIS_DOWN").map(({ error }) => error);

async function startReplicated(scope: Scope): Promise<RedisServer[]> {
  const config = `${USER}\nrepl-diskless-sync-delay 0\n`;
  const master = await RedisServer.start(scope, { config });
  const replica = await RedisServer.start(scope, {
    config: `${config}replicaof ${HOST} ${master.port}`,
  });
  await scope.waitFor(async () => /state=online/.test(String(await master.call("info"))));
  return [master, replica];
}

function startSentinel(scope: Scope, host: string, { port }: RedisServer): Promise<RedisServer> {
  const config = `sentinel monitor main ${host} ${port} 2`;
  return RedisServer.start(scope, { isSentinel: true, config });
}

test.concurrent(
  "a name that takes over 5 s leads to Redis, a Sentinel and a node",
  async ({ scope }) => {
    const redis = await RedisServer.start(scope);
    const sentinel = await startSentinel(scope, HOST, redis);
    const slow = [{ address: HOST, delayMs: 5500 }];
    const mock = await MockResolver.create(scope, {
      "redis.test": slow,
      "sentinel.test": slow,
      "lb1.test": slow,
    });
    const node = await Haproxy.create(scope, "lb1", "2.6+");
    // The node's own calls lead nowhere.
    const deadEnd = await Link.start(scope, redis.port);
    deadEnd.cut();
    await node.start({ ...CONFIG, peers: `peer s1 ${HOST}:${deadEnd.port}` });
    const peer = ["--peer", `lb1=lb1.test:${node.ports.peer}`];
    const [s1, s2] = await Promise.all(
      [
        ["--redis", `redis://redis.test:${redis.port}`, ...peer],
        ["--redis", `redis+sentinel://sentinel.test:${sentinel.port}/main`],
      ].map((args, index) => startSidecar(scope, { name: `s${index + 1}`, args, env: mock.env })),
    );
    await scope.waitFor(() => inSyncWith(s1), ["s2"]);
    await node.send(3);
    await scope.waitFor(() => node.value("fleet/hits.clust", KEY, "http_req_cnt"), 3);
    expect([...errors(s1), ...errors(s2), ...logged(s1, "HANDSHAKE_TIMEOUT")]).toEqual([]);
    expect((await mock.asked()).filter(({ name }) => name === "redis.test")).toHaveLength(1);
  },
);

test.concurrent(
  "stuck names hold up neither another name, the disk nor a stop",
  async ({ scope }) => {
    const redis = await RedisServer.start(scope);
    const stuck = [1, 2, 3, 4, 5, 6].map((number) => `far${number}.test`);
    const mock = await MockResolver.create(scope, {
      ...Object.fromEntries(stuck.map((name) => [name, [{ isStuck: true }]])),
      "redis.test": [{}, { address: HOST }],
    });
    const peers = ["lb1", ...stuck.map((name) => `${name}=${name}:1`)];
    const args = ["--redis", `redis://redis.test:${redis.port}`];
    args.push(...peers.flatMap((peer) => ["--peer", peer]));
    const fleet = await startSites(scope, { args, env: mock.env });
    const { stickd } = fleet;
    await scope.waitFor(() => metric(stickd, "redis_up"), 1);
    expect(errors(stickd)).toEqual(["cannot look up redis.test: ENOTFOUND"]);
    await fleet.each((node) => node.send(7));
    await scope.waitFor(() => sums(fleet), [7]);
    const asked = (await mock.asked()).filter(({ name }) => stuck.includes(name));
    expect(asked.map(({ name }) => name).sort()).toEqual(stuck);
    // No name ever answers, so a stop that waited would never end.
    expect(await stickd.stop()).toBe(0);
    if (process.platform === "linux") {
      const state = () => readFile(`/proc/${asked[0].pid}/stat`, "latin1").catch(() => ") Z");
      await scope.waitFor(async () => (await state()).includes(") Z"));
    }
    await fleet.nodes[0].kill();
    await stickd.start();
    expect(await operatorOf(stickd).say("show table hits.clust")).toContain("http_req_cnt=7");
  },
);

test.concurrent("sidecars leave a master that FAILOVER has made a replica", async ({ scope }) => {
  const [master, replica] = await startReplicated(scope);
  const address = await Link.start(scope, master.port);
  const args = ["--redis", `redis://fleet:hush@${HOST}:${address.port}`];
  const fleet = await startSites(scope, { args }, { args });
  const [s1, s2] = fleet.sidecars;
  await scope.waitFor(() => inSyncWith(s1), ["s2"]);
  await master.call("failover");
  await scope.waitFor(() => errors(s2).join().includes("is a replica"));
  await s1.restart();
  await scope.waitFor(async () => /is a replica/.test(await operatorOf(s1).say("show peers")));
  expect([await metric(s1, "redis_up"), await metric(s2, "redis_up")]).toEqual([0, 0]);
  address.targetPort = replica.port;
  await fleet.each((node, index) => node.send(10 * (index + 1)));
  await scope.waitFor(() => sums(fleet), [30, 30]);
  expect([await metric(s1, "redis_up"), await metric(s2, "redis_up")]).toEqual([1, 1]);
});

test.concurrent("sidecars follow a failover that Sentinels plan", async ({ scope }) => {
  const [master, replica] = await startReplicated(scope);
  const sentinels = await Promise.all([0, 1, 2].map(() => startSentinel(scope, HOST, master)));
  const url = `redis+sentinel://fleet:hush@${sentinels.map(({ address }) => address).join()}/main`;
  const fleet = await startSites(scope, { args: ["--redis", url] }, { args: ["--redis", url] });
  await scope.waitFor(() => inSyncWith(fleet.stickd), ["s2"]);
  await scope.waitFor(() => sentinels[1].call("sentinel", "failover", "main"));
  const listeners = () => replica.call("pubsub", "numsub", "stickd:exchange");
  await scope.waitFor(listeners, ["stickd:exchange", 2]);
  await fleet.each((node, index) => node.send(10 * (index + 1)));
  await scope.waitFor(() => sums(fleet), [30, 30]);
  expect(errors(fleet.stickd)[0]).toBe("a Sentinel names a new master");
});

test.concurrent(
  "a client certificate is shown, and a Unix socket is dialled",
  async ({ scope }) => {
    const [ca, stranger] = [await Authority.create(scope), await Authority.create(scope, "other")];
    const server = await ca.issue("redis", { altNames: `IP:${HOST},DNS:localhost` });
    const [own, foreign] = [await ca.issue("stickd"), await stranger.issue("stickd")];
    const socket = join(await scope.tempDir(), "redis.sock");
    const tls = `tls-cert-file ${server.certFile}\ntls-key-file ${server.keyFile}
    tls-ca-cert-file ${ca.caFile}\ntls-replication yes\n`;
    const redis = await RedisServer.start(scope, {
      isTls: true,
      config: `${tls}unixsocket ${socket}\n${USER}`,
    });
    const sentinel = await RedisServer.start(scope, {
      isTls: true,
      isSentinel: true,
      config: `${tls}sentinel monitor main ${HOST} ${redis.port} 1`,
    });
    const names: string[] = [];
    const spy = createServer({
      SNICallback: (name, done) => {
        names.push(name);
        done(new Error("only the name is wanted"));
      },
    });
    await once(spy.listen(0, HOST), "listening");
    scope.defer(() => spy.close());
    const sentinels = `localhost:${(spy.address() as AddressInfo).port},localhost:${sentinel.port}`;
    const start = (name: string, url: string) =>
      startSidecar(scope, { name, args: ["--redis", url, "--redis-ca", ca.caFile] });
    const [s1, , s3] = await Promise.all([
      startSidecar(scope, { name: "s1", args: ["--redis", `redis+unix://fleet:hush@${socket}`] }),
      start("s2", `rediss+sentinel://${sentinels}/main?cert=${own.certFile}&key=${own.keyFile}`),
      start("s3", `rediss://${redis.address}?cert=${foreign.pemFile}`),
    ]);
    await scope.waitFor(() => inSyncWith(s1), ["s2"]);
    expect(names[0]).toBe("localhost");
    expect(logged(s1, "REDIS_UP")[0].redis).toBe(`redis+unix://${socket}`);
    await scope.waitFor(() => errors(s3).length, 1);
    await copyFile(own.pemFile, foreign.pemFile);
    await scope.waitFor(() => inSyncWith(s1), ["s2", "s3"]);

    const url = `rediss://:hush@${redis.address}?cert=${own.certFile}&key=${server.keyFile}`;
    const flags = [
      "--data-dir",
      await scope.tempDir(),
      "--bind",
      `${HOST}:0`,
      "--http",
      `${HOST}:0`,
    ];
    expect(await runStickd(["serve", ...flags, "--redis", url])).toMatchObject({
      exit: 1,
      stderr: expect.stringContaining(`${server.keyFile} (key in --redis) is not the key of`),
    });
  },
);
