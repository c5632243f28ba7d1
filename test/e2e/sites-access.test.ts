// Reaching Redis: passwords, TLS, Sentinel and prefixes.
// One at a time, since starting is most of their work.
import { readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { runStickd } from "../cli/run.js";
import { Authority } from "../support/certificates.js";
import { freePort, HOST, test, type Stickd } from "../support/index.js";
import { RedisServer } from "../support/redis.js";
import { inSyncWith, logged, metric, startSidecar, startSites, sums } from "./sites.js";

const TOKEN = "0123456789abcdef0123456789abcdef";

const firstError = (stickd: Stickd) => logged(stickd, "REDIS_DOWN").at(0)?.error;

test("users and passwords work, and show nowhere", async ({ scope }) => {
  const redis = await RedisServer.start(scope, {
    config: `requirepass hush/1@
      user fleet on >hush-2 resetchannels &stickd:* +publish +subscribe
      user mute on >hush-3 resetchannels &stickd:* +subscribe`,
  });
  const tokenFile = join(await scope.tempDir(), "token");
  await writeFile(tokenFile, TOKEN, { mode: 0o600 });
  const sidecars = await Promise.all(
    [":hush%2F1%40", "fleet:hush-2", "mute:hush-3", ":hush-wrong"].map((user, index) => {
      const args = ["--redis", `redis://${user}@${redis.address}`, "--api-token-file", tokenFile];
      return startSidecar(scope, { name: `s${index + 1}`, args });
    }),
  );
  await scope.waitFor(() => inSyncWith(sidecars[0]), ["s2"]);
  expect(await scope.waitFor(() => firstError(sidecars[2]))).toContain("NOPERM");
  expect(await scope.waitFor(() => firstError(sidecars[3]))).toContain("WRONGPASS");
  await scope.holds(
    () => sidecars.map((one) => logged(one, "REDIS_DOWN").length),
    [0, 0, 1, 1],
    1000,
  );
  for (const stickd of sidecars) {
    const api = await stickd.get("/v1/peers", { authorization: `Bearer ${TOKEN}` });
    expect(JSON.parse(api.body).redis.url).toBe(redis.url);
    const shown = [
      api.body,
      stickd.output,
      await operatorOf(stickd).say("show info"),
      await operatorOf(stickd).say("show peers"),
      (await stickd.get("/metrics")).body,
      process.platform === "linux" && (await readFile(`/proc/${stickd.pid}/cmdline`, "latin1")),
    ];
    expect(shown.join()).not.toContain("hush");
  }
  const mistyped = await runStickd(["serve", `--rediss=redis://:hush@${redis.address}`]);
  expect(mistyped).toMatchObject({ exit: 2, stderr: expect.stringContaining("redis://***@") });
});

test("TLS works with the right authority only", async ({ scope }) => {
  const [ca, stranger] = [await Authority.create(scope), await Authority.create(scope, "other")];
  const { certFile, keyFile } = await ca.issue("redis", { altNames: `IP:${HOST}` });
  const config = `tls-cert-file ${certFile}\ntls-key-file ${keyFile}\ntls-auth-clients no\n`;
  const redis = await RedisServer.start(scope, { isTls: true, config });
  const sentinel = await RedisServer.start(scope, {
    isTls: true,
    isSentinel: true,
    config: `${config}tls-replication yes\ntls-ca-cert-file ${ca.caFile}\nsentinel monitor main ${HOST} ${redis.port} 1`,
  });
  const start = (name: string, url: string, { caFile }: Authority) =>
    startSidecar(scope, { name, args: ["--redis", url, "--redis-ca", caFile] });
  const [s1, , wary] = await Promise.all([
    start("s1", `rediss://${redis.address}`, ca),
    start("s2", `rediss+sentinel://${sentinel.address}/main`, ca),
    start("s3", `rediss://${redis.address}`, stranger),
  ]);
  await scope.waitFor(() => inSyncWith(s1), ["s2"]);
  expect(await scope.waitFor(() => firstError(wary))).toContain("certificate");
});

test("sidecars follow a Sentinel's failover", async ({ scope }) => {
  const master = await RedisServer.start(scope, { config: "repl-diskless-sync-delay 0" });
  const replica = await RedisServer.start(scope, { config: `replicaof ${HOST} ${master.port}` });
  await scope.waitFor(async () => /state=online/.test(String(await master.call("info"))));
  const sentinel = await RedisServer.start(scope, {
    isSentinel: true,
    config: `requirepass hush
      sentinel monitor main ${HOST} ${master.port} 1
      sentinel down-after-milliseconds main 1000
      sentinel failover-timeout main 3000`,
  });
  const url = `redis+sentinel://${HOST}:${await freePort()},${sentinel.address}/main?sentinel-auth=hush`;
  const fleet = await startSites(scope, { args: ["--redis", url] }, { args: ["--redis", url] });
  await fleet.each((node) => node.send(1));
  await scope.waitFor(() => sums(fleet), [2, 2]);
  await master.kill();
  await fleet.each((node) => node.send(2));
  await scope.waitFor(() => sums(fleet), [6, 6]);
  expect(await replica.call("pubsub", "numsub", "stickd:exchange")).toEqual(["stickd:exchange", 2]);
  expect(fleet.stickd.output).not.toContain("hush");
  expect(await fleet.stickd.stop()).toBe(0);
});

test("a prefix or a database keeps fleets apart", async ({ scope }) => {
  const redis = await RedisServer.start(scope);
  const blue = { args: ["--redis", redis.url, "--redis-prefix", "blue"] };
  const others = [{ args: ["--redis", redis.url] }, { args: blue.args.with(1, `${redis.url}/1`) }];
  const fleet = await startSites(scope, blue, blue, ...others);
  for (const stickd of fleet.sidecars) await scope.waitFor(() => metric(stickd, "redis_up"), 1);
  await fleet.each((node, index) => node.send(2 ** index));
  await scope.waitFor(() => sums(fleet), [3, 3, 4, 8]);
  await scope.holds(() => sums(fleet), [3, 3, 4, 8], 1000);
});
