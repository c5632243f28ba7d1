// autoscale.yaml and central.yaml under traffic, while pods of both come and go.
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { test, VERSIONS, type Scope, type Stickd } from "../support/index.js";
import { Cluster, type Pod } from "./cluster.js";
import { AUTOSCALE } from "./manifests.js";

const QUOTA = 500;
const FILE = AUTOSCALE.cfg.replaceAll("ge 10000", `ge ${QUOTA}`);
const KEYS = Array.from({ length: 41 }, (_, index) => `key${index}`);
const BANNED = "127.2.0.1";
const PAUSE_MS = 10;

const { minReplicas, maxReplicas } = AUTOSCALE.objects.at(-1).spec;

/** The Deployment's pods, and clients that count what they were served. */
class Deployment {
  readonly pods: Pod[] = [];
  readonly served = new Map(KEYS.map((key) => [key, 0]));
  readonly #servedBy = new Map<Pod, number>();
  #inFlight?: Promise<unknown>;
  #isPaused = false;
  #started = 0;
  #sent = 0;

  constructor(
    private readonly scope: Scope,
    private readonly cluster: Cluster,
  ) {}

  /** A new pod must deny the banned client with no help from a later change. */
  async add(): Promise<void> {
    const index = this.#started++;
    const pod = await this.cluster.createPod(`haproxy-${index}`, VERSIONS[index % VERSIONS.length]);
    await pod.node.start({ file: pod.localise(FILE) });
    this.pods.push(pod);
    await this.scope.waitFor(async () => (await pod.node.request({ from: BANNED })).status, 403);
  }

  /** Takes the oldest pod out of the traffic, and ends it once it has nothing more to report. */
  async remove(): Promise<void> {
    const pod = this.pods.shift()!;
    // Meanwhile no other pod may make up for counts that this one has yet to report.
    this.#isPaused = true;
    await this.#inFlight;
    const { node } = this.pods[0];
    const served = new Map(this.served.entries().filter(([, count]) => count > 0));
    await this.scope.waitFor(() => sumsOn(node), served);
    this.#isPaused = false;
    await pod.node.kill();
  }

  /** Comes from many addresses, to stay under the rate limit. */
  async request(key: string, pod = this.pods[this.#sent % this.pods.length]): Promise<number> {
    const from = `127.1.0.${1 + (this.#sent++ % 250)}`;
    const { status } = await pod.node.request({ from, headers: { "x-api-key": key } });
    if (status === 200) this.served.set(key, this.served.get(key)! + 1);
    this.#servedBy.set(pod, (this.#servedBy.get(pod) ?? 0) + 1);
    return status;
  }

  async underTraffic(steps: () => Promise<void>): Promise<void> {
    let isOver = false;
    const traffic = async () => {
      while (!isOver) {
        if (!this.#isPaused) {
          this.#inFlight = this.request(KEYS[this.#sent % KEYS.length]);
          expect(await this.#inFlight).toBe(200);
        }
        await sleep(PAUSE_MS);
      }
    };
    await Promise.all([traffic(), steps().finally(() => (isOver = true))]);
  }

  async allHaveServed(): Promise<void> {
    const before = new Map(this.#servedBy);
    const servedBy = (pod: Pod) => (this.#servedBy.get(pod) ?? 0) - (before.get(pod) ?? 0);
    await this.scope.waitFor(() => this.pods.every((pod) => servedBy(pod) >= 5));
  }

  async sumsAreExact(): Promise<void> {
    for (const { node } of this.pods) await this.scope.waitFor(() => sumsOn(node), this.served);
  }
}

async function sumsOn(node: Pod["node"]): Promise<Map<string, number>> {
  const entries = await node.table("fleet/quota.clust");
  return new Map(entries.map(({ key, data }) => [key, Number(Object.values(data)[0])]));
}

/** The nodes and other sidecars that a stickd lists, has series for, and holds parts of. */
async function tracesIn(stickd: Stickd) {
  const found = (text: string, pattern: RegExp) => [...new Set(text.match(pattern))].sort();
  const { say } = operatorOf(stickd);
  const [peers, { body }] = [await say("show peers"), await stickd.get("/metrics")];
  const parts = await Promise.all(KEYS.map((key) => say(`show table quota.clust key ${key}`)));
  const NODE = /haproxy-\d+@[\d.]+/g;
  return {
    listed: found(peers, NODE),
    named: found(peers + body + parts.join(), NODE),
    hasKeptCounts: parts.some((text) => text.includes("kept")),
    sidecars: found(body, /(?<=[{,]id=")[^"]+/g).length,
  };
}

test("bans and a daily quota hold while pods come and go, and nothing piles up", async ({
  scope,
}) => {
  const cluster = await Cluster.start(scope);
  const deployment = new Deployment(scope, cluster);
  const { pods } = deployment;
  const times = (count: number, step: () => Promise<void>) =>
    Promise.all(Array.from({ length: count }, step));
  const nothingPilesUp = async () => {
    const names = pods.map(({ node, address }) => `${node.name}@${address}`).sort();
    const traces = { listed: names, named: names, hasKeptCounts: true, sidecars: 1 };
    for (const stickd of cluster.sidecars) await scope.waitFor(() => tracesIn(stickd), traces);
  };

  // stickd learns of the tables from the first pod.
  const ban = () => operatorOf(cluster.sidecars[0]).say(`set table bans key ${BANNED} data.gpt0 1`);
  await Promise.all([
    times(minReplicas, () => deployment.add()),
    scope.waitFor(ban, (answer) => !answer.startsWith("error")),
  ]);

  await deployment.underTraffic(async () => {
    await times(maxReplicas - minReplicas, () => deployment.add());
    await deployment.allHaveServed();
    while (pods.length > minReplicas) await deployment.remove();
    await nothingPilesUp();

    // Only the kept counts know of the pods that have gone, and the new stickd pods must copy them.
    for (let left = cluster.sidecars.length; left > 0; left--) await cluster.replaceSidecar();
    for (let left = pods.length; left > 0; left--) {
      await deployment.add();
      await deployment.allHaveServed();
      await deployment.remove();
    }
  });
  await deployment.sumsAreExact();
  await nothingPilesUp();
  await deployment.sumsAreExact();

  const [key] = KEYS;
  while (deployment.served.get(key)! < QUOTA) expect(await deployment.request(key)).toBe(200);
  await deployment.sumsAreExact();
  for (const pod of pods) expect(await deployment.request(key, pod)).toBe(429);
});
