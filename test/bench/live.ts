// The cost of live traffic. Nodes below saturation send each update in a packet of its own, so the
// receiver pays for wake-ups and system calls, which a load in large batches hides.
import assert from "node:assert/strict";
import { setImmediate as nextTurn } from "node:timers/promises";
import { Entry } from "../../src/protocol/entry.js";
import { Haproxy } from "../support/haproxy.js";
import { freePort, HOST } from "../support/ports.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import { percentOfCore, scoped, usageOf, type Figure, type Work } from "./measure.js";
import { PLAIN } from "./setting.js";
import { predictedCores } from "./sizing.js";

export const KEYS = 10_000;
export const WARM_UP_MS = 3000;
export const MEASURED_MS = 5000;
/** No node's rate rolls over, since a run is shorter than this. */
const PERIOD_MS = 10_000;
export const TABLE = `type integer size 100k expire 10m store http_req_cnt,http_req_rate(${PERIOD_MS})`;

/** The least share of a row's rate at which a run counts. */
const MIN_ACHIEVED = 0.97;
/** How far the sizing rule may be off, either way. */
const RULE_FACTOR = 2;

interface Row {
  nodes: number;
  perSecond: number;
  /** The target: stickd's CPU time, times HAProxy's. */
  atMost: number;
}

const ROWS: Row[] = [
  { nodes: 3, perSecond: 5000, atMost: 1.5 },
  { nodes: 10, perSecond: 5000, atMost: 2 },
  { nodes: 10, perSecond: 20_000, atMost: 1 },
  { nodes: 50, perSecond: 2000, atMost: 4 },
];

const [LOCAL, CLUSTER] = ["/t.local", "/t.clust"].map((name) =>
  table(name, "integer", 4, `http_req_cnt http_req_rate(${PERIOD_MS})`),
);

const neverNotified = new Int32Array(new SharedArrayBuffer(4));

/**
 * Calls `act` at even intervals, and returns how often. Timers tick in whole milliseconds, which
 * would bunch the calls, and spinning would take a core. So it blocks between turns of the loop.
 */
async function evenly(perSecond: number, durationMs: number, act: () => void): Promise<number> {
  const startMs = performance.now();
  const intervalMs = 1000 / perSecond;
  for (let done = 0; ; await nextTurn()) {
    const earlyMs = startMs + done * intervalMs - performance.now();
    if (earlyMs > 0) Atomics.wait(neverNotified, 0, 0, earlyMs);
    const elapsedMs = performance.now() - startMs;
    for (; done * intervalMs <= Math.min(elapsedMs, durationMs); done++) act();
    if (elapsedMs >= durationMs) return done;
  }
}

/** The nodes take turns to count one more request, for a random key. The same on every run. */
class Traffic {
  /** By node and key. */
  readonly counts: Uint32Array[];
  /** By key. */
  readonly sums = new Uint32Array(KEYS);
  readonly #firstSeenMs: Float64Array[];
  readonly #entry = new Entry();
  readonly #key = Buffer.alloc(4);
  #random = 1;
  #sent = 0;

  constructor(private readonly peers: ScriptedPeer[]) {
    this.counts = peers.map(() => new Uint32Array(KEYS));
    this.#firstSeenMs = peers.map(() => new Float64Array(KEYS));
    this.#entry.keyBytes = this.#key;
    this.#entry.keyLength = this.#key.length;
  }

  /** Returns the % of a core that the process took after the warm-up. All is acknowledged by then. */
  async run(pid: number, perSecond: number): Promise<number> {
    await evenly(perSecond, WARM_UP_MS, this.#request);
    let sent = 0;
    const usage = await usageOf(pid, async () => {
      sent = await evenly(perSecond, MEASURED_MS, this.#request);
    });
    const achieved = Math.round(sent / usage.wallSeconds);
    assert(achieved >= MIN_ACHIEVED * perSecond, `sent ${achieved} a second, not ${perSecond}`);
    await Promise.all(this.peers.map((peer) => peer.allAcked()));
    return percentOfCore(usage);
  }

  readonly #request = (): void => {
    const node = this.#sent++ % this.peers.length;
    this.#random = (Math.imul(this.#random, 1664525) + 1013904223) >>> 0;
    const key = Math.floor((this.#random / 2 ** 32) * KEYS);
    const count = ++this.counts[node][key];
    const nowMs = performance.now();
    if (count === 1) this.#firstSeenMs[node][key] = nowMs;
    this.sums[key]++;
    this.#key.writeUInt32BE(key);
    const { values } = this.#entry;
    values[0] = values[2] = count;
    values[1] = nowMs - this.#firstSeenMs[node][key];
    this.peers[node].sendOne(LOCAL.name, this.#entry);
  };
}

const nodeNames = (nodes: number) => Array.from({ length: nodes }, (_, index) => `lb${index + 1}`);

/** The latest sums that one node was sent. */
class Sums {
  readonly #counts = new Uint32Array(KEYS);
  readonly #rates = new Uint32Array(KEYS);

  readonly onUpdate = (name: string, { keyBytes, keyStart, values }: Entry): void => {
    const key = (keyBytes as Buffer).readUInt32BE(keyStart);
    assert(name === CLUSTER.name && key < KEYS, "an update that is not the sum of a key");
    this.#counts[key] = values[0];
    this.#rates[key] = values[2] + values[3];
  };

  wrongKeys(sums: Uint32Array): number {
    return sums.filter((sum, key) => this.#counts[key] !== sum || this.#rates[key] !== sum).length;
  }
}

export function stickdPercent(
  { nodes, perSecond }: Omit<Row, "atMost">,
  setting = PLAIN,
): Promise<number> {
  return scoped(async (scope) => {
    const stickd = await setting.start(scope);
    const held = Array.from({ length: nodes }, () => new Sums());
    const tables = [LOCAL, CLUSTER];
    const peers = await Promise.all(
      nodeNames(nodes).map((name, index) =>
        ScriptedPeer.connect(scope, stickd.ports.peer, {
          name,
          tables,
          onUpdate: held[index].onUpdate,
        }),
      ),
    );
    const inSync = async () =>
      (await stickd.get("/metrics")).body.match(/in_sync\{.*\} 1/g)?.length;
    await scope.waitFor(inSync, nodes);
    await setting.beforeLoad?.(scope, stickd, CLUSTER.name);
    const traffic = new Traffic(peers);
    const percent = await traffic.run(stickd.pid!, perSecond);
    await scope.waitFor(() => held.reduce((sum, each) => sum + each.wrongKeys(traffic.sums), 0), 0);
    return percent;
  });
}

/** HAProxy 3.2 on one thread. It cannot reach its peers, which call it instead. */
function haproxyPercent({ nodes, perSecond }: Row): Promise<number> {
  return scoped(async (scope) => {
    const store = await Haproxy.create(scope, "store", "3.2");
    const [names, unusedPort] = [nodeNames(nodes), await freePort()];
    await store.start({
      peers: names.map((name) => `peer ${name} ${HOST}:${unusedPort}`).join("\n  "),
      tables: `table t.local ${TABLE}`,
    });
    const options = { called: store.name, tables: [LOCAL], onUpdate: () => {} };
    const peers = await Promise.all(
      names.map((name) => ScriptedPeer.greet(scope, store.ports.peer, { name, ...options })),
    );
    await scope.waitFor(() => store.inSync());
    const traffic = new Traffic(peers);
    const percent = await traffic.run(await store.workerPid(), perSecond);
    const entries = await store.table("fleet/t.local");
    assert.equal(entries.length, traffic.sums.filter(Boolean).length, "HAProxy lacks keys");
    // The write that it read last wins, and the order between connections is not known.
    for (const { key, data } of entries) {
      const count = Number(data.http_req_cnt);
      const isLatest = count > 0 && traffic.counts.some((counts) => counts[Number(key)] === count);
      assert(isLatest, `HAProxy holds no node's latest count of key ${key}`);
    }
    return percent;
  });
}

async function figuresOf(row: Row): Promise<Figure[]> {
  const { nodes, perSecond, atMost } = row;
  const [ours, theirs] = [await stickdPercent(row), await haproxyPercent(row)];
  const label = `${nodes} nodes, ${perSecond.toLocaleString("en-US")} a second`;
  return [
    { name: `${label}: stickd, % of a core`, value: ours },
    { name: `${label}: HAProxy, % of a core`, value: theirs },
    { name: `${label}: times HAProxy's`, value: ours / theirs, atMost },
    {
      name: `${label}: times the sizing rule's`,
      value: ours / (100 * predictedCores(nodes, perSecond)),
      atLeast: 1 / RULE_FACTOR,
      atMost: RULE_FACTOR,
    },
  ];
}

export const live: Work = {
  title: "Nodes send each update in a packet of its own, into a pair; HAProxy only stores",
  async run() {
    const figures: Figure[] = [];
    for (const row of ROWS) figures.push(...(await figuresOf(row)));
    return figures;
  },
};
