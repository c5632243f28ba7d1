// A flood of ten times a table's size, through a shared table and a pair that both hold bans.
import assert from "node:assert/strict";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { TableDefinition } from "../../src/protocol/definition.js";
import type { Entry } from "../../src/protocol/entry.js";
import type { Scope } from "../support/scope.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import type { Stickd } from "../support/stickd.js";
import { startStickd } from "./load.js";
import { residentBytes, scoped, type Work } from "./measure.js";

const PROBE = new URL("stall-probe.js", import.meta.url);
const TIMES_THE_SIZE = 10;
const MIB = 2 ** 20;
const TIMEOUT_MS = 600_000;
const STORE = "gpt0 http_req_cnt";
const WRITTEN = ["/bans", "/t.local"];
const COPIES = ["/bans", "/t.clust"];

const keyOf = ({ keyBytes, keyStart }: Entry) => (keyBytes as Buffer).readUInt32BE(keyStart);

function tablesOf(names: string[], expireMs = 3_600_000) {
  return [...new Set(names)].map((name) => ({ ...table(name, "ip", 4, STORE), expireMs }));
}

async function start(scope: Scope, size?: number) {
  const file = join(await scope.tempDir(), "stickd.yaml");
  await writeFile(file, JSON.stringify({ tables: WRITTEN.map((name) => ({ name, size })) }));
  return startStickd(scope, {
    args: ["--config", file],
    env: { NODE_OPTIONS: `--import ${PROBE}` },
  });
}

/** Reports `count` keys from `first` on in both tables, and waits until they are stored. */
async function report(peer: ScriptedPeer, first: number, count: number, values: number[]) {
  for (const name of WRITTEN) {
    await peer.send(name, count, (entry, index) => {
      (entry.keyBytes as Buffer).writeUInt32BE(first + index);
      entry.values.set(values);
    });
  }
  await peer.allAcked(TIMEOUT_MS);
}

async function entriesIn(stickd: Stickd) {
  const lines = (await stickd.get("/metrics")).body.split("\n");
  return WRITTEN.map((name) => {
    const line = lines.find((each) => each.startsWith(`stickd_table_entries{table="${name}"`));
    return Number(line?.split(" ").at(-1));
  });
}

function longestStallMs({ logs }: Stickd, sinceLine: number): number {
  return logs.slice(sinceLine).reduce((most, { ms }) => Math.max(most, Number(ms ?? 0)), 3);
}

/** The bans are the oldest entries. Half of their clients return, to entries that were evicted. */
async function overflow(scope: Scope, size: number) {
  const stickd = await start(scope, size);
  const { pid, ports } = stickd;
  const tables = tablesOf([...WRITTEN, ...COPIES]);
  const bans = Math.ceil(size / 100);
  const node = await ScriptedPeer.connect(scope, ports.peer, { tables, onUpdate: () => {} });
  await report(node, 0, bans, [1, 5]);
  const firstLine = stickd.logs.length;

  const resident = [];
  for (let round = 0; round < TIMES_THE_SIZE; round++) {
    await report(node, bans + round * size, size, [0, 1]);
    resident.push(residentBytes(pid!));
  }
  await report(node, 0, Math.ceil(bans / 2), [0, 1]);
  const stallMs = longestStallMs(stickd, firstLine);
  for (const entries of await entriesIn(stickd)) {
    assert(entries >= 0.9 * size && entries <= size + bans, `${entries} entries of ${size}`);
  }

  const [banned, reached] = [new Set<string>(), new Set<string>()];
  const lastKey = bans + TIMES_THE_SIZE * size;
  const onUpdate = (name: string, entry: Entry, { fields }: TableDefinition) => {
    const key = keyOf(entry);
    assert(key <= lastKey, "a key that was never sent");
    if (key === lastKey) reached.add(name);
    if (key >= bans || fields[0]?.type.name !== "gpt0") return;
    if (entry.values[0] === 1) banned.add(`${name} ${key}`);
    else banned.delete(`${name} ${key}`);
  };
  const newcomer = await ScriptedPeer.connect(scope, ports.peer, { name: "lb2", tables, onUpdate });
  const inSync = async () =>
    /^stickd_peer_in_sync\{peer="lb2"\} 1$/m.test((await stickd.get("/metrics")).body);
  await scope.waitFor(inSync, true, TIMEOUT_MS);
  await report(node, lastKey, 1, [0, 1000]);
  await scope.waitFor(() => reached.size, COPIES.length);
  newcomer.close();
  return [
    { name: "bans lost", value: COPIES.length * bans - banned.size, atMost: 0 },
    { name: "longest stall, ms", value: stallMs, atMost: 25 },
    {
      name: "resident MiB gained since the tables were first full",
      value: (resident.at(-1)! - resident[0]) / MIB,
      atMost: 16,
    },
  ];
}

/** Every entry has its table's whole `expire`, so the nodes end theirs without being told. */
async function expiry(scope: Scope, size: number) {
  const stickd = await start(scope);
  const expireMs = Math.ceil(4000 + size / 25);
  const tables = tablesOf([...WRITTEN, ...COPIES], expireMs);
  const [seen, total] = [new Set<number>(), COPIES.length * size];
  let updates = 0;
  const onUpdate = (name: string, entry: Entry) => {
    updates++;
    seen.add(COPIES.indexOf(name) * size + keyOf(entry));
  };
  const port = stickd.ports.peer;
  const node = await ScriptedPeer.connect(scope, port, { tables, onUpdate: () => {} });
  await ScriptedPeer.connect(scope, port, { name: "lb2", tables, onUpdate });
  const firstEndMs = performance.now() + expireMs;
  await report(node, 0, size, [0, 1]);
  await scope.waitFor(() => seen.size, total);
  assert.deepEqual(await entriesIn(stickd), [size, size], "entries ended before all were in");

  await sleep(firstEndMs - performance.now() - 500);
  const [firstLine, before] = [stickd.logs.length, updates];
  await scope.waitFor(() => entriesIn(stickd), [0, 0], TIMEOUT_MS);
  // An ending is written within a second.
  await sleep(1000);
  return [
    {
      name: "mass expiry: longest stall, ms",
      value: longestStallMs(stickd, firstLine),
      atMost: 25,
    },
    { name: "mass expiry: updates sent to a node", value: updates - before, atMost: 0 },
  ];
}

export const flood: Work = {
  title: `A flood of the keys through tables of 1/${TIMES_THE_SIZE} their number, and a mass expiry`,
  async run(keys) {
    const size = Math.floor(keys / TIMES_THE_SIZE);
    return [
      ...(await scoped((scope) => overflow(scope, size))),
      ...(await scoped((scope) => expiry(scope, size))),
    ];
  },
};
