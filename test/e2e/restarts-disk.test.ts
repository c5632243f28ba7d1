// What an acknowledgement promises, and what stickd does with its data folder, seen from outside.
import { execFile } from "node:child_process";
import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { expect } from "vitest";
import { createFleet, freePort, HOST, Stickd, STICKD_MAIN, test } from "../support/index.js";
import type { Scope } from "../support/index.js";
import { ScriptedPeer, table, type ScriptedPeerOptions } from "../support/scripted-peer.js";

const run = promisify(execFile);
const [LOCAL, CLUSTER, SHARED] = ["/hits.local", "/hits.clust", "/plain"];
const TABLES = [LOCAL, CLUSTER, SHARED].map((name) => table(name, "ip", 4, "http_req_cnt"));

const call = (scope: Scope, stickd: Stickd, options: Partial<ScriptedPeerOptions> = {}) =>
  ScriptedPeer.connect(scope, stickd.ports.peer, { tables: TABLES, ...options });

async function started(scope: Scope): Promise<Stickd> {
  const stickd = await Stickd.create(scope);
  await stickd.start();
  return stickd;
}

/** The counts that a peer was sent for one table, indexed by key. */
function countsIn(peer: ScriptedPeer, name: string): number[] {
  const counts: number[] = [];
  for (const { table, key, values } of peer.updates) {
    if (table === name) counts[Buffer.from(key, "latin1").readUInt32BE()] = values[0];
  }
  return counts;
}

const sendCount = (peer: ScriptedPeer, name: string, keys: number, count: number) =>
  peer.send(name, keys, (entry) => (entry.values[0] = count));

test.concurrent("a million entries are restored into HAProxy", async ({ scope }) => {
  const KEYS = 1_000_000;
  const fleet = await createFleet(scope, {
    nodes: ["3.2"],
    tables: `
      table hits.local type ip size 2m expire 1h store http_req_cnt
      table hits.clust type ip size 2m expire 1h store http_req_cnt`,
  });
  const { stickd } = fleet;
  const [node] = fleet.nodes;
  await stickd.start();
  const peer = await call(scope, stickd, { tables: TABLES.slice(0, 2), onUpdate: () => {} });
  await peer.send(LOCAL, KEYS, (entry, index) => (entry.values[0] = index + 1));
  await peer.allAcked(60_000);
  await stickd.kill();

  await fleet.start();
  const sizes = async () => (await node.command("show table")).match(/(?<=used:)\d+/g)?.map(Number);
  await scope.waitFor(sizes, [KEYS, KEYS], 90_000);
  for (const name of [LOCAL, CLUSTER]) {
    for (const index of [0, 333_333, KEYS - 1]) {
      const key = [0, index >> 16, (index >> 8) & 255, index & 255].join(".");
      const shown = await node.command(`show table fleet${name} key ${key}`);
      expect(shown).toContain(` http_req_cnt=${index + 1}\n`);
    }
  }
  expect(stickd.logs.filter(({ level }) => level !== "info")).toEqual([]);
});

test.concurrent("a kill at the moment of an acknowledgement loses nothing", async ({ scope }) => {
  const KEYS = 3000;
  const stickd = await started(scope);
  let peer = await call(scope, stickd);
  for (const [round, name] of [LOCAL, SHARED, LOCAL, SHARED, LOCAL].entries()) {
    const base = round * 1_000_000;
    let ackedId = 0;
    peer.onAck = (_table, updateId) => {
      ackedId = updateId;
      void stickd.kill();
    };
    // Update n + 1 gives the key n % KEYS the count base + n + 1, and more are on their way.
    for (let first = 0; !peer.closedBy && first < 300 * KEYS; first += KEYS) {
      await peer.send(name, KEYS, (entry, key) => (entry.values[0] = base + first + key + 1));
      await sleep(1);
    }
    await scope.waitFor(() => peer.closedBy);
    expect(ackedId).toBeGreaterThan(0);
    await stickd.kill();

    await stickd.start();
    peer = await call(scope, stickd);
    const keys = Array.from({ length: Math.min(KEYS, ackedId) }, (_, key) => key);
    const promised = (key: number) => base + ackedId - ((ackedId - key - 1) % KEYS);
    await scope.waitFor(() => {
      const counts = countsIn(peer, name);
      return keys.filter((key) => !(counts[key] >= promised(key))).length;
    }, 0);
  }
});

test.concurrent("it acknowledges a node whose lessons end in partial", async ({ scope }) => {
  const stickd = await started(scope);
  const peer = await call(scope, stickd, { lessonEnd: "partial" });
  for (const count of [1, 2]) {
    await scope.waitFor(() => peer.lessonsGiven > count);
    await sendCount(peer, LOCAL, 2, count);
    await peer.allAcked();
  }
  await stickd.kill();
  await stickd.start();
  const next = await call(scope, stickd);
  await next.learn();
  await scope.waitFor(() => countsIn(next, LOCAL), [2, 2]);
});

test.concurrent("a folder serves one stickd, and a killed one gives it up", async ({ scope }) => {
  const stickd = await started(scope);
  const { dataDir } = stickd;
  const addresses = [
    "--bind",
    `${HOST}:${await freePort()}`,
    "--http",
    `${HOST}:${await freePort()}`,
  ];
  const second = run(
    process.execPath,
    [STICKD_MAIN, "serve", "--data-dir", dataDir, ...addresses],
    {
      timeout: 20_000,
    },
  );
  const refusal = await second.catch((error) => error);
  expect(refusal).toMatchObject({ code: 1, stdout: "" });
  expect(refusal.stderr.trimEnd().split("\n")).toEqual([
    expect.stringContaining(`${dataDir} (--data-dir): another stickd is running on it`),
  ]);

  const peer = await call(scope, stickd);
  await sendCount(peer, SHARED, 1, 5);
  await peer.allAcked();
  await stickd.kill();
  await stickd.start();
  const next = await call(scope, stickd);
  await scope.waitFor(() => countsIn(next, SHARED), [5]);

  const names = await readdir(dataDir);
  expect(names.filter((name) => name.startsWith("lock-"))).toHaveLength(1);
  for (const name of names) expect((await stat(join(dataDir, name))).mode & 0o077, name).toBe(0);
});

test.concurrent(
  "on a full disk it merges, does not acknowledge, and recovers",
  async ({ scope }) => {
    const KEYS = 2000;
    const all = (count: number) => Array<number>(KEYS).fill(count);
    const stickd = await started(scope);
    // The kernel then cuts writes short and refuses them, as on a full disk, and no mount is needed.
    const limitFiles = (size: string) =>
      run("prlimit", [`--pid=${stickd.pid}`, `--fsize=${size}:`]);
    const logged = (code: string) => stickd.logs.filter((line) => line.code === code).length;
    const peer = await call(scope, stickd);
    await sendCount(peer, LOCAL, 1, 1);
    await peer.allAcked();

    await limitFiles("4096");
    await sendCount(peer, LOCAL, KEYS, 2);
    await scope.waitFor(() => logged("STORAGE_FAILED"), 1);
    const ackedId = peer.ackedId(LOCAL);
    expect(ackedId).toBeLessThan(KEYS);
    await sendCount(peer, LOCAL, KEYS, 3);
    await scope.waitFor(() => countsIn(peer, CLUSTER), all(3));
    await scope.holds(() => peer.ackedId(LOCAL), ackedId, 1200);

    await limitFiles("unlimited");
    await peer.allAcked();
    await scope.waitFor(() => logged("STORAGE_RECOVERED"), 1);
    await stickd.kill();
    await stickd.start();
    const next = await call(scope, stickd);
    await scope.waitFor(() => countsIn(next, LOCAL), all(3));
    expect([logged("STORAGE_FAILED"), logged("STORAGE_DAMAGED")]).toEqual([1, 0]);
  },
);
