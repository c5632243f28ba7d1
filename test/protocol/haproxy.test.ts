// The encoder against real HAProxy: what we send must show up in its tables.
import { expect } from "vitest";
import { DATA_TYPES } from "../../src/protocol/data-types.js";
import { Rig, startNode } from "../peers/rig.js";
import { test, VERSIONS, type Scope, type Version } from "../support/index.js";
import { entryOf, hex, latin1, table, u32 } from "./wire.js";

const HOUR_MS = 3_600_000;

async function connected(scope: Scope, version: Version, tables: string) {
  const rig = await Rig.start(scope);
  const node = await startNode(scope, rig.port, version, tables);
  const peer = await scope.waitFor(() => rig.peers[0]);
  // From 3.3, a node acknowledges nothing until its lesson has ended.
  await scope.waitFor(() => peer.events, ["resync"]);
  peer.output.endLesson("finished");
  await scope.waitFor(() => node.inSync());
  return { rig, node, peer, output: peer.output };
}

test.concurrent.for(VERSIONS)("HAProxy %s takes every data type", async (version, { scope }) => {
  const types = DATA_TYPES.filter(
    ({ name, isArray }) => !isArray && !(version === "2.6" && name.startsWith("glitch")),
  );
  const store = types.map(({ name, kind }) => (kind === "rate" ? `${name}(${HOUR_MS})` : name));
  const hasRecvOnly = version !== "2.6" && version !== "3.0";
  const arrays = `gpt(100) gpc(2) gpc_rate(2,${HOUR_MS})`;
  const { node, peer, output } = await connected(
    scope,
    version,
    `table all type ip size 1k expire 1h store ${store} ${hasRecvOnly ? "recv-only" : ""}
    table arrays type ip size 1k expire 1h store ${arrays.replaceAll(" ", ",")}`,
  );

  const samples = types.map(({ name, kind, bit }): [string, number | string, number[]] => {
    if (kind === "serverId") return [name, -7, [-7]];
    if (kind === "serverKey") return [name, "web", []];
    if (kind === "counter64") return [name, String(2n ** 62n + BigInt(bit)), [bit, 2 ** 30]];
    // Halfway through its period a rate reads `curr` and half of `prev`, rounded down.
    if (kind === "rate") return [name, 1000 * bit + 5, [HOUR_MS / 2, 1000 * bit, 11]];
    if (kind === "gauge") return [name, hasRecvOnly ? 9 : 0, [9]];
    return [name, 2 ** 32 - bit, [2 ** 32 - bit]];
  });
  const words = samples.flatMap(([, , each]) => each);
  const all = output.table(1, table("/all", "ip", 4, store.join(" ")));
  all.update(0xffffffff, entryOf(u32(1), words, { serverKey: "web", ttlMs: 60_000 }));
  const tags = Array.from({ length: 100 }, (_, index) => 1_000_000 + index);
  const wide = entryOf(u32(1), [...tags, 5, 6, 0, 7, 0, 0, 8, 0]);
  output.table(2, table("/arrays", "ip", 4, arrays)).update(1, wide);

  await scope.waitFor(() => peer.events.includes("ack 2 1"));
  const [entry] = await node.table("fleet/all");
  expect(entry.data).toEqual(Object.fromEntries(samples.map(([name, shown]) => [name, shown])));
  expect(entry.expireMs).toBeGreaterThan(30_000);
  expect(entry.expireMs).toBeLessThanOrEqual(60_000);
  const [untimed] = await node.table("fleet/arrays");
  expect(Object.values(untimed.data)).toEqual([...tags, 5, 6, 7, 8]);
  expect(untimed.expireMs).toBeGreaterThan(HOUR_MS - 60_000);

  // After the ID wraps, a definition with one field changes that field alone.
  await scope.waitFor(() => peer.events.includes("ack 1 4294967295"));
  output.table(1, table("/all", "ip", 4, "gpc1")).update(1, entryOf(u32(1), [3]));
  await scope.waitFor(() => peer.events.includes("ack 1 1"));
  expect((await node.table("fleet/all"))[0].data).toEqual({ ...entry.data, gpc1: 3 });
});

test.concurrent.for(VERSIONS)("HAProxy %s takes every key type", async (version, { scope }) => {
  const keys = [
    ["integer", 4, u32(0xfffffffe), "4294967294"],
    ["ip", 4, hex("0a000001"), "10.0.0.1"],
    ["ipv6", 16, hex("20010db8 00000000 00000000 00000001"), "2001:db8::1"],
    ["string", 32, latin1("a \xff"), "a\\ \\xFF"],
    ["string", 32, latin1(""), ""],
    ["binary", 32, Buffer.alloc(32, 0xab), "AB".repeat(32)],
  ] as const;
  const tables = keys.map(([type], id) => `table t${id} type ${type} size 1k store gpc0`);
  const { node, output } = await connected(scope, version, tables.join("\n"));
  for (const [id, [type, size, key]] of keys.entries()) {
    output.table(id + 1, table(`/t${id}`, type, size, "gpc0")).update(1, entryOf(key, [id + 1]));
  }
  for (const [id, [, , , shown]] of keys.entries()) {
    await scope.waitFor(() => node.value(`fleet/t${id}`, shown, "gpc0"), id + 1);
  }
});

test.concurrent.for(VERSIONS)(
  "300 server names go to HAProxy %s and back, past a table that it ignores",
  async (version, { scope }) => {
    const tables = "table s type integer size 1k expire 1h store server_key";
    const { node, peer, output } = await connected(scope, version, tables);
    const writers = ["/unknown", "/s"].map((name, index) =>
      output.table(index + 1, table(name, "integer", 4, "server_key")),
    );
    const names = Array.from({ length: 600 }, (_, key) => `s${key % 300}`);
    for (const [key, serverKey] of names.entries()) {
      for (const writer of writers) writer.update(key + 1, entryOf(u32(key), [], { serverKey }));
    }
    const shown = async () => (await node.table("fleet/s")).map(({ data }) => data.server_key);
    await scope.waitFor(async () => (await shown()).sort(), names.toSorted());

    output.requestResync();
    await scope.waitFor(() => peer.events.some((event) => /finished|partial/.test(event)));
    const taught = peer.updates.toSorted((a, b) => (a.key < b.key ? -1 : 1));
    // The lesson is under 16 KiB: HAProxy can lose a name when its buffer fills.
    expect(taught.map(({ serverKey }) => serverKey)).toEqual(names);
  },
);

test.concurrent.for(VERSIONS)("HAProxy %s takes our largest frame", async (version, { scope }) => {
  const tables = "table big type string len 17000 size 10 store gpc0";
  const { peer, output } = await connected(scope, version, tables);
  const writer = output.table(1, table("/big", "string", 17_001, "gpc0"));
  // Around the key: 5 bytes of header, the ID, 3 bytes of key length and the value.
  const keyBytes = 16_384 - 13;
  expect(writer.update(1, entryOf(Buffer.alloc(keyBytes + 1, "k"), [1]))).toBe(false);
  expect(writer.update(2, entryOf(Buffer.alloc(keyBytes, "k"), [1]))).toBe(true);
  await scope.waitFor(() => peer.events.includes("ack 1 2"));
});

test.concurrent.for(VERSIONS)(
  "HAProxy %s stays connected while idle",
  async (version, { scope }) => {
    const { rig } = await connected(scope, version, "table t type ip size 1k");
    // Longer than either side bears silence.
    await scope.holds(() => rig.codes, ["CONNECTED"], 11_000);
  },
);
