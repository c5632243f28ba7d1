// `npm run soak [-- --seconds N --seed N]`: real HAProxy under traffic, while nodes reload and die,
// pods are replaced, a small table is flooded, stickd is killed, links are cut and a peer reads
// nothing. Then every node, and a new one, must read what the ledger says.
import assert from "node:assert/strict";
import { writeFile } from "node:fs/promises";
import { Agent } from "node:http";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { operatorOf } from "../admin/operator.js";
import { quantile, residentBytes, scoped } from "../bench/measure.js";
import { Dice } from "../simulation/clock.js";
import { stored } from "../support/crash.js";
import { VERSIONS } from "../support/find-haproxy.js";
import { startFleet, type Fleet } from "../support/fleet.js";
import { Haproxy } from "../support/haproxy.js";
import { lookUp, lookupRules } from "../support/lookup.js";
import type { Scope } from "../support/scope.js";
import { table } from "../support/scripted-peer.js";
import { Custody, type SidecarView } from "./custody.js";
import { startDeafPeer } from "./deaf-peer.js";
import { floodOut, SMALL_CAP, SMALL_RULES, SMALL_TABLES } from "./flood.js";
import { Ledger, type Deed } from "./ledger.js";
import { judge } from "./verdict.js";

/** These are counted all through the run. */
const LASTING_KEYS = 100;
/** These are counted for a few seconds each, so that one fault's excuses cannot hide another's loss. */
const PASSING_KEYS = 60;
const NEW_KEYS_PER_SECOND = 10;
/** Keys are changed in turn, so two changes of one key are much more than a round trip apart. */
const BAN_KEYS = 20;
const CHANGE_INTERVAL_MS = 200;
/** Where a node writes a ban, and where rules read it: in a shared table, and as a tag. */
const BANS = [
  { written: "bans", read: "bans" },
  { written: "users.local", read: "users.clust" },
];
/** Longer than a cut and the wait to dial again, so that as a rule only replaced pods are forgotten. */
const FORGET_AFTER = "15s";
const LOOK_INTERVAL_MS = 100;
/** A node that is seldom in sync has nearly everything excused, which must not pass for success. */
const MIN_OWED_SHARE = 0.25;
const MAX_SHOWN = 40;
/** stickd is not killed in the last part of the run, so that a leak has time to show. */
const KILLING_SHARE = 0.5;
/** A shorter run ends before memory has levelled off. */
const MEMORY_SECONDS = 300;
const MAX_GROWTH_BYTES = 16 << 20;

const { values } = parseArgs({
  options: { seconds: { type: "string", default: "600" }, seed: { type: "string", default: "1" } },
});
const [seconds, seed] = [Number(values.seconds), Number(values.seed)];
assert(
  seconds >= 10 && Number.isInteger(seed),
  "usage: npm run soak -- [--seconds 10+] [--seed N]",
);

class Soak implements SidecarView {
  readonly dice = new Dice(seed);
  readonly ledger = new Ledger();
  readonly faults: Record<string, number> = {};
  readonly history: string[] = [];
  readonly memory: number[] = [];
  readonly custodies: Custody[];
  readonly name: string;
  #requests = 0;
  #pods = 0;
  /** When stickd died, while it is dead. */
  #downSinceMs = Infinity;
  readonly #startMs = performance.now();
  /** What a fault is working on just now. */
  readonly #busy = new Set<object>();
  /** The last change of each node to each key. */
  readonly #lastChanges = new Map<string, Deed>();

  constructor(
    scope: Scope,
    private readonly fleet: Fleet,
  ) {
    this.name = fleet.stickd.name;
    this.custodies = fleet.nodes.map((node) => new Custody(scope, node, this));
  }

  get progress(): number {
    return (performance.now() - this.#startMs) / 1000 / seconds;
  }

  wasUpSince(timeMs: number): boolean {
    return timeMs < this.#downSinceMs;
  }

  async isInSyncWith({ name }: Haproxy): Promise<boolean> {
    const peers = await operatorOf(this.fleet.stickd).say("show peers");
    return new RegExp(`^id=${name} .*in_sync=true`, "m").test(peers);
  }

  /** Each request counts for a key of the ledger, and for a new one that ends in seconds. */
  async traffic(custody: Custody): Promise<void> {
    const { dice } = this;
    const { node } = custody;
    const agent = new Agent({ keepAlive: true });
    while (this.progress < 1) {
      const passed = Math.floor(this.progress * seconds * NEW_KEYS_PER_SECOND);
      const key = dice.chance(0.5)
        ? dice.between(1, LASTING_KEYS)
        : LASTING_KEYS + passed + dice.between(1, PASSING_KEYS);
      const path = `/?key=${key}&once=${++this.#requests}`;
      // An old worker would count what it is sent for no one, so a reload ends the connection.
      if (this.#busy.has(node)) agent.destroy();
      const deed = this.ledger.request("hits.clust", key);
      await custody.perform(deed, () => node.request({ agent, path }));
      await sleep(deed.isAnswered ? 2 : 50);
    }
    agent.destroy();
  }

  async watching(custody: Custody): Promise<void> {
    for (; this.progress < 1; await sleep(LOOK_INTERVAL_MS)) await custody.look();
    await custody.look();
  }

  /** An operator's command can wait for slow nodes, so the next change does not wait for it. */
  async changing(): Promise<void> {
    const changes = [];
    for (let turn = 0; this.progress < 1; turn++, await sleep(CHANGE_INTERVAL_MS)) {
      const { written, read } = BANS[turn % BANS.length];
      const key = Math.floor(turn / BANS.length) % BAN_KEYS;
      // Each ban has a value of its own, so a reading tells which change stands.
      const value = this.dice.chance(0.6) ? turn + 1 : 0;
      changes.push(
        this.dice.chance(0.3)
          ? this.#order(read, key, value)
          : this.#changeOn(this.dice.pick(this.custodies), written, read, key, value),
      );
    }
    await Promise.all(changes);
  }

  async #order(table: string, key: number, value: number): Promise<void> {
    const command = value
      ? `set table ${table} key ${key} data.gpt0 ${value}`
      : `clear table ${table} key ${key}`;
    const deed = this.ledger.change(
      table,
      key,
      value,
      this.#dated(`an operator's ${value ? "set" : "clear"}`),
    );
    const answer = await operatorOf(this.fleet.stickd)
      .say(command)
      .catch(() => "");
    deed.isAnswered = answer.includes("stored=true");
  }

  async #changeOn(custody: Custody, written: string, read: string, key: number, value: number) {
    const { node } = custody;
    const id = `${node.name} ${written} ${key}`;
    if (value === 0) {
      // A 0 is a lift only where there is a ban, and one that stickd can know of.
      const held = await lookUp(node, written, key, "gpt0").catch(() => 0);
      const last = this.#lastChanges.get(id);
      if (held === 0 || (last && custody.holdsAlone(last))) return;
    }
    const deed = this.ledger.change(
      read,
      key,
      value,
      this.#dated(`${node.name}'s ${value ? "ban" : "lift"}`),
    );
    this.#lastChanges.set(id, deed);
    await custody.perform(deed, () => node.set(`fleet/${written}`, String(key), { gpt0: value }));
  }

  /** Counts a key that is never touched again, so that the wire can tell a restart from steady traffic. */
  async mark(custody: Custody): Promise<Deed> {
    const deed = this.ledger.request("hits.clust", 0);
    await custody.perform(deed, () => custody.node.request({ path: "/?key=0" }));
    return deed;
  }

  /** False if the run ends first. */
  async #isStored(custody: Custody, deed: Deed): Promise<boolean> {
    while (custody.holdsAlone(deed) && this.progress < 1) await sleep(LOOK_INTERVAL_MS);
    return !custody.holdsAlone(deed);
  }

  #dated(what: string): string {
    return `${what} at ${(this.progress * seconds).toFixed(1)} s`;
  }

  /** Two of these run at once. They go through the faults in turn, so that a short run has each. */
  async disturbing(first: number): Promise<void> {
    const { dice, fleet } = this;
    const pause = (mostMs: number) => sleep(dice.between(0, Math.min(mostMs, seconds * 80)));
    const faults: Record<string, (custody: Custody) => Promise<unknown>> = {
      reloads: (custody) => custody.reload(),
      "node kills": async (custody) => {
        await custody.kill();
        await pause(2000);
        await custody.node.start();
      },
      cuts: ({ node: { link } }) => (link.cut(), pause(7000).then(() => link.heal())),
      "stickd kills": async () => {
        await fleet.stickd.kill();
        this.#downSinceMs = performance.now();
        await pause(2000);
        this.#downSinceMs = Infinity;
        await fleet.stickd.start();
      },
      floods: async (custody) => {
        const isStored = (deed: Deed) => this.#isStored(custody, deed);
        if (await isStored(await this.mark(custody)))
          await floodOut(custody, this.ledger, isStored);
      },
      "new pods": async (custody) => {
        await custody.kill();
        custody.node.name = `pod${++this.#pods}`;
        await custody.node.start();
        await this.#isStored(custody, await this.mark(custody));
      },
      stalls: ({ node: { link } }) => (
        link.stall(dice.pick(["up", "down"])),
        pause(7000).then(() => link.heal())
      ),
    };
    const names = Object.keys(faults);
    for (let turn = first; this.progress < 0.95; turn++, await pause(4000)) {
      const name = names[turn % names.length];
      const custody = dice.pick(this.custodies.filter(({ node }) => !this.#busy.has(node)));
      const { node } = custody;
      const target = name === "stickd kills" ? fleet.stickd : node;
      if (this.#busy.has(target) || (target !== node && this.progress > KILLING_SHARE)) continue;
      this.#busy.add(target);
      const event = this.#dated(`${name}: ${target.name}`);
      await faults[name](custody);
      this.history.push(this.#dated(`${event}, over`));
      this.#busy.delete(target);
      this.faults[name] = (this.faults[name] ?? 0) + 1;
    }
  }

  async sampling(): Promise<void> {
    for (; this.progress < 1; await sleep(1000)) {
      if (this.progress > KILLING_SHARE + 0.15 && seconds >= MEMORY_SECONDS) {
        this.memory.push(residentBytes(this.fleet.stickd.pid!));
      }
    }
  }

  checkMemory(): string {
    const { memory } = this;
    if (memory.length === 0) return `not judged in under ${MEMORY_SECONDS} s`;
    const third = Math.floor(memory.length / 3);
    const [early, late] = [memory.slice(0, third), memory.slice(-third)].map((part) =>
      quantile(part, 0.5),
    );
    const text = `${early >> 20} MiB, then ${late >> 20} MiB`;
    assert(late - early < MAX_GROWTH_BYTES, `memory grows: ${text}`);
    return text;
  }
}

await scoped(async (scope) => {
  console.log(`Soaking for ${seconds} s with seed ${seed}.`);
  const settings = join(await scope.tempDir(), "stickd.yaml");
  await writeFile(settings, JSON.stringify({ tables: [SMALL_CAP] }));
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    stickd: { args: ["--config", settings, "--keep-counts", "--forget-after", FORGET_AFTER] },
    link: { delayMs: 1 },
    tables: `
      table hits.local type integer size 1m expire 24h store http_req_cnt
      table hits.clust type integer size 1m expire 24h store http_req_cnt
      table once.local type integer size 100k expire 5s store gpt0,conn_cur,http_req_rate(2s)
      table once.clust type integer size 300k expire 5s store gpt0,conn_cur,http_req_rate(2s)
      table users.local type integer size 1k expire 24h store gpt0
      table users.clust type integer size 1k expire 24h store gpt0
      ${SMALL_TABLES}
      table bans type integer size 1m expire 24h store gpt0`,
    rules: `
      ${lookupRules(["hits.clust"], ["http_req_cnt"])}
      ${lookupRules(["bans", "users.local", "users.clust"], ["gpt0"])}
      ${SMALL_RULES}
      http-request track-sc0 urlp(key) table fleet/hits.local
      http-request track-sc1 urlp(once) table fleet/once.local
      http-request sc-set-gpt0(1) int(1)`,
  });
  await fleet.inSync();
  const once = {
    ...table("/once.clust", "integer", 4, "gpt0 conn_cur http_req_rate(2000)"),
    expireMs: 5000,
  };
  startDeafPeer(scope, fleet.stickd.ports.peer, [once]);

  const soak = new Soak(scope, fleet);
  for (const custody of soak.custodies) await soak.mark(custody);
  await stored(scope, fleet);
  await Promise.all([
    ...soak.custodies.flatMap((custody) => [soak.traffic(custody), soak.watching(custody)]),
    soak.changing(),
    soak.disturbing(0),
    soak.disturbing(4),
    soak.sampling(),
  ]);
  const faults = Object.entries(soak.faults).map(([name, count]) => `${count} ${name}`);
  console.log(`Faults: ${faults.join(", ")}.`);
  for (const kind of ["requests", "changes"] as const) {
    const { answered, owed, excuses } = soak.ledger.summary(kind);
    console.log(`Of ${answered} ${kind}, ${owed} must stand. The others may be lost: ${excuses}.`);
    assert(owed > answered * MIN_OWED_SHARE, `too many ${kind} are excused to judge by the rest`);
  }

  const newcomer = await Haproxy.create(scope, "new");
  await newcomer.start({ ...fleet.nodes[0].config });
  const nodes = [...fleet.nodes, newcomer];
  const wrong = await judge(nodes, [...soak.ledger.bans(), ...soak.ledger.counts()]);
  for (const node of nodes) {
    await scope
      .waitFor(() => soak.isInSyncWith(node))
      .catch(() => wrong.push(`${node.name} is not in sync`));
  }
  if (wrong.length > 0) {
    console.error([...soak.history, ...wrong.slice(0, MAX_SHOWN)].join("\n"));
    assert.fail(`${wrong.length} results are wrong`);
  }
  console.log("Every node, and a new one, reads the requests served and the last changes.");
  const errors = fleet.stickd.logs.filter(({ level }) => level === "error");
  assert.deepEqual(errors, [], "stickd logged errors");
  console.log(`Memory: ${soak.checkMemory()}.`);
});
