// `npm run soak [-- --seconds N --seed N]`: real HAProxy under traffic, while nodes reload and die,
// stickd is killed, links are cut and a peer reads nothing. Then it checks what must have held.
import assert from "node:assert/strict";
import { Agent } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual, parseArgs } from "node:util";
import { quantile, residentBytes, scoped } from "../bench/measure.js";
import { Dice } from "../simulation/clock.js";
import { startFleet, type Fleet } from "../support/fleet.js";
import type { Haproxy } from "../support/haproxy.js";
import type { Scope } from "../support/scope.js";
import { table } from "../support/scripted-peer.js";
import { startDeafPeer } from "./deaf-peer.js";

const KEYS = 300;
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

class Soak {
  readonly dice = new Dice(seed);
  readonly faults: Record<string, number> = {};
  /** Those that had reached a second node. */
  readonly bans: string[] = [];
  readonly memory: number[] = [];
  attempts = 0;
  answers = 0;
  readonly #startMs = performance.now();
  /** What a fault is working on just now. */
  readonly #busy = new Set<object>();

  constructor(
    private readonly scope: Scope,
    private readonly fleet: Fleet,
  ) {}

  get progress(): number {
    return (performance.now() - this.#startMs) / 1000 / seconds;
  }

  /** Each request counts for a lasting key, and for a new one that ends in seconds. */
  async traffic(node: Haproxy): Promise<void> {
    const agent = new Agent({ keepAlive: true });
    while (this.progress < 1) {
      const path = `/?key=${this.dice.between(1, KEYS)}&once=${++this.attempts}`;
      // An old worker would count what it is sent for no one, so a reload ends the connection.
      if (this.#busy.has(node)) agent.destroy();
      await node.request({ agent, path }).then(
        () => this.answers++,
        () => sleep(50),
      );
      await sleep(2);
    }
    agent.destroy();
  }

  async banning(): Promise<void> {
    for (let key = 1; this.progress < 1; key++, await sleep(200)) {
      const [from, to] = [0, 1].map(
        (step) => this.fleet.nodes[(key + step) % this.fleet.nodes.length],
      );
      try {
        await from.set("fleet/bans", String(key), { gpt0: 1 });
        await sleep(150);
        if (/gpt0=1/.test(await to.command(`show table fleet/bans key ${key}`)))
          this.bans.push(String(key));
      } catch {
        // One of the two was down, so the ban promised nothing.
      }
    }
  }

  /** Two of these run at once. They go through the faults in turn, so that a short run has each. */
  async disturbing(first: number): Promise<void> {
    const { dice, fleet } = this;
    const pause = (mostMs: number) => sleep(dice.between(0, Math.min(mostMs, seconds * 80)));
    const faults: Record<string, (node: Haproxy) => Promise<unknown>> = {
      reloads: (node) => node.reload(),
      "node kills": (node) =>
        node
          .kill()
          .then(() => pause(2000))
          .then(() => node.start()),
      cuts: ({ link }) => (link.cut(), pause(7000).then(() => link.heal())),
      "stickd kills": () =>
        fleet.stickd
          .kill()
          .then(() => pause(2000))
          .then(() => fleet.stickd.start()),
      stalls: ({ link }) => (
        link.stall(dice.pick(["up", "down"])),
        pause(7000).then(() => link.heal())
      ),
    };
    const names = Object.keys(faults);
    for (let turn = first; this.progress < 0.95; turn++, await pause(4000)) {
      const name = names[turn % names.length];
      const node = dice.pick(fleet.nodes.filter((each) => !this.#busy.has(each)));
      const target = name === "stickd kills" ? fleet.stickd : node;
      if (this.#busy.has(target) || (target !== node && this.progress > KILLING_SHARE)) continue;
      this.#busy.add(target);
      await faults[name](node);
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

  /** Returns the requests that the fleet has counted. */
  async checkSums(): Promise<number> {
    const counts = async (node: Haproxy, name: string) =>
      new Map((await node.table(name)).map(({ key, data }) => [key, Number(data.http_req_cnt)]));
    const sums = new Map<string, number>();
    const wrongNodes = async () => {
      sums.clear();
      for (const local of await this.fleet.each((node) => counts(node, "fleet/hits.local"))) {
        for (const [key, count] of local) sums.set(key, (sums.get(key) ?? 0) + count);
      }
      const clusters = await this.fleet.each((node) => counts(node, "fleet/hits.clust"));
      return clusters.flatMap((cluster, index) => {
        const wrong = [...sums].filter(([key, sum]) => cluster.get(key) !== sum).slice(0, 5);
        const shown = wrong.map(([key, sum]) => `${key} is ${cluster.get(key)}, not ${sum}`);
        return isDeepStrictEqual(cluster, sums) ? [] : [`lb${index + 1}: ${shown.join("; ")}`];
      });
    };
    await this.scope.waitFor(wrongNodes, [], 30_000);
    return [...sums.values()].reduce((total, sum) => total + sum, 0);
  }

  async checkBans(): Promise<void> {
    assert(this.bans.length > 0, "no ban ever spread");
    const missing = () =>
      this.fleet.each(async (node) => {
        const held = new Set(
          (await node.table("fleet/bans"))
            .filter(({ data }) => data.gpt0 === 1)
            .map(({ key }) => key),
        );
        return this.bans.filter((key) => !held.has(key));
      });
    await this.scope.waitFor(
      missing,
      this.fleet.nodes.map(() => []),
    );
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
  const fleet = await startFleet(scope, {
    nodes: ["2.6", "3.0", "3.2"],
    link: { delayMs: 1 },
    tables: `
      table hits.local type integer size 10k expire 24h store http_req_cnt
      table hits.clust type integer size 30k expire 24h store http_req_cnt
      table once.local type integer size 100k expire 5s store gpt0,conn_cur,http_req_rate(2s)
      table once.clust type integer size 300k expire 5s store gpt0,conn_cur,http_req_rate(2s)
      table bans type integer size 1m expire 24h store gpt0`,
    rules: `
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
  await Promise.all([
    fleet.each((node) => soak.traffic(node)),
    soak.banning(),
    soak.disturbing(0),
    soak.disturbing(3),
    soak.sampling(),
  ]);
  console.log(
    `Faults: ${Object.entries(soak.faults)
      .map(([name, count]) => `${count} ${name}`)
      .join(", ")}.`,
  );
  const counted = await soak.checkSums();
  assert(
    counted <= soak.attempts,
    `${counted} requests are counted, and ${soak.attempts} were sent`,
  );
  console.log(
    `Every cluster table equals the sum of the local ones: ${counted} of ${soak.answers} requests.`,
  );
  await soak.checkBans();
  console.log(`All ${soak.bans.length} bans are on every node.`);
  const errors = fleet.stickd.logs.filter(({ level }) => level === "error");
  assert.deepEqual(errors, [], "stickd logged errors");
  console.log(`Memory: ${soak.checkMemory()}.`);
});
