/** Plays a history on a small fleet, heals every fault, and has the ledger judge what is left. */
import { Fault } from "../ledger/excuses.js";
import { Ledger } from "../ledger/ledger.js";
import type { Subject } from "../ledger/subject.js";
import { takes } from "../shards.js";
import { Broadcast, StoredSidecar } from "../site.js";
import { table, type TableConfig } from "../stick-table.js";
import { REDIAL_MS, World, type FakeNode } from "../world.js";
import type { History, Settings } from "./script.js";

/** Between them they have every mix of shards for a pair's two tables. */
export const KEYS = ["k", "j", "c", "b"];
const BYSTANDERS = ["u", "v", "w", "x"];
const EXPIRE_MS = 3_600_000;
const COUNTER = "http_req_cnt";

/** Enough for the sites to meet, and for a pair that starts empty to stop waiting for more nodes. */
const WARM_UP_MS = 7000;
/** A sidecar takes a silent connection for dead after this. */
const SILENCE_MS = 5000;
/** After the last node has dialled, by when a sidecar has given up every wait. */
const HEALING_MS = 12_000;

function subjectsFor(settings: Settings): Record<string, Subject> {
  const common = { tags: ["gpt0"], keys: [...KEYS, ...BYSTANDERS], expireMs: EXPIRE_MS };
  const shared = (name: string) => ({ ...common, name, written: name, copies: [name] });
  const copies = ["/t.clust", ...(settings["write-to"] === "undeclared" ? [] : ["/t.local"])];
  return {
    pair: { ...common, name: "/t", written: "/t.local", copies, counter: COUNTER },
    bans: shared("/bans"),
    forever: { ...shared("/forever"), expireMs: 0 },
  };
}

function tablesFor(settings: Settings): TableConfig[] {
  const writeTo = settings["write-to"] === "native" ? "/t.local" : undefined;
  return [
    table("/t.local", `gpt0 ${COUNTER}`, { expireMs: EXPIRE_MS }),
    table("/t.clust", `gpt0 ${COUNTER}`, { expireMs: EXPIRE_MS, writeTo }),
    table("/bans", "gpt0", { expireMs: EXPIRE_MS }),
    table("/forever", "gpt0", { expireMs: 0 }),
  ];
}

export class Player {
  readonly world = new World();
  readonly ledger;
  private readonly settings;
  private readonly subjects;
  private readonly broadcast = new Broadcast(this.world);
  private readonly sidecars: StoredSidecar[] = [];
  /** Commands that one of a pair was down for. The operator gives them again when both are up. */
  private missed: string[][] = [];

  constructor(private readonly history: History) {
    const settings = (this.settings = history.settings);
    this.subjects = subjectsFor(settings);
    this.ledger = new Ledger(this.world, {
      subjects: Object.values(this.subjects),
      crossingMs: 2 * Number(settings.delay),
      forgetAfterMs: Number(settings["forget-after"]),
    });
    this.broadcast.delayMs = () => Number(settings.delay);
  }

  async run() {
    const { world, settings } = this;
    this.addSidecar();
    if (settings.layout !== "one") this.addSidecar();
    const [a, b] = [this.addNode(0), this.addNode(1)];
    world.clock.advance(WARM_UP_MS);
    if (settings.bystanders === "yes") {
      for (const { written } of Object.values(this.subjects))
        BYSTANDERS.forEach((key, at) => (at % 2 ? b : a).set(written, key, { gpt0: 99 }));
      world.clock.advance(2000);
    }
    for (const step of this.history.steps) {
      world.note(`STEP ${step}`);
      await this.take(step.split(/\s+/));
    }
    await this.heal();
    this.judge();
  }

  private addSidecar() {
    const { settings, sidecars } = this;
    const forgetAfterMs = Number(settings["forget-after"]);
    const options = { writeTo: settings["write-to"], forgetAfterMs };
    const sidecar =
      settings.layout === "sites"
        ? this.broadcast.addSite(0, options)
        : StoredSidecar.add(this.world, options);
    sidecars.push(sidecar);
    if (settings.layout === "shards") sidecar.shard = sidecars.length;
  }

  private addNode(site: number) {
    const { settings, sidecars } = this;
    return this.world.addNode(tablesFor(settings), {
      delayMs: () => Number(settings.delay),
      version: settings.haproxy,
      readsFirst: settings.changes === "after",
      redialsSlowly: settings.redial === "slow",
      peers: settings.layout === "sites" ? [sidecars[site]] : sidecars,
    });
  }

  private async take(words: string[]) {
    const [verb, who] = words;
    const sidecar = this.sidecars.at(Number(who) - 1);
    switch (verb) {
      case "wait":
        return this.world.clock.advance(Number(who));
      case "set":
      case "clear":
        return this.command(words);
      case "kill":
        return sidecar?.isRunning && sidecar.kill();
      case "start":
        if (sidecar?.isRunning === false) sidecar.start();
        for (const command of this.missed.splice(0)) await this.command(command);
        return;
      case "join":
        return this.settings.layout === "sites" && this.addSidecar();
      case "cut-redis":
      case "mend-redis":
        return (this.broadcast.isUp = verb === "mend-redis");
      default:
        return this.takeOn(this.world.nodes["AB".indexOf(who)], verb, words.slice(2));
    }
  }

  private takeOn(node: FakeNode, verb: string, words: string[]) {
    const [name, key, number] = words;
    switch (verb) {
      case "ban":
      case "lift":
        return node.set(this.subjects[name].written, key, { gpt0: verb === "ban" ? +number : 0 });
      case "request": {
        const { written, counter } = this.subjects[name];
        return node.track(written, key, counter ? { [counter]: Number(number) } : {});
      }
      case "cut":
        return node.cutOff(name === "silently" ? SILENCE_MS : 0);
      case "mend":
        return node.mend();
      case "move": {
        const peers = words.flatMap((word) => this.sidecars.at(Number(word) - 1) ?? []);
        if (peers.length > 0) node.peers = peers;
        for (const each of this.sidecars) if (!node.peers.includes(each)) node.hangUp(each);
        return node.redial();
      }
      case "reload":
        return this.reload(node);
      case "restart":
        return node.restart();
      default:
        throw new Error(`no step ${verb}`);
    }
  }

  private reload(node: FakeNode) {
    const isFirst = this.settings["hand-over"] === "first";
    node.reload(isFirst ? { handOverMs: 1, dialMs: 5 } : { handOverMs: 150, dialMs: 1 });
  }

  /** With Redis one sidecar takes it. Otherwise each does that holds the key. */
  private async command(words: string[]) {
    const [verb, who, tableName, key, value] = words as [...string[], string];
    const { name, written } = this.subjects[tableName];
    const { layout } = this.settings;
    const isWhole = words.length === 3;
    const owners = this.sidecars.filter((sidecar, at) =>
      layout === "sites" ? at + 1 === Number(who) : isWhole || takes(sidecar, written, key),
    );
    const takers = owners.filter((sidecar) => sidecar.serves(name));
    if (layout === "pair" && takers.length === 1) this.missed.push(words);
    for (const sidecar of takers) {
      if (verb === "set") await sidecar.set(name, key, { gpt0: Number(value) });
      else await sidecar.clear(name, key);
    }
  }

  private async heal() {
    const { world } = this;
    world.note("HEALING");
    this.broadcast.isUp = true;
    for (let at = 1; at <= this.sidecars.length; at++) await this.take(["start", `${at}`]);
    for (const node of world.nodes) {
      if (this.settings.layout !== "sites") node.peers = this.sidecars;
      node.mend();
    }
    world.clock.advance(REDIAL_MS + HEALING_MS);
  }

  private judge() {
    const { world, ledger } = this;
    this.phase("after healing", () => ledger.check());
    const behind = world.nodes.find((node) => !node.isInSync);
    this.phase(
      "with a new node",
      () => {
        const newcomer = this.addNode(this.sidecars.length - 1);
        world.clock.advance(1000);
        for (let left = this.settings.newcomer === "reloading" ? 2 : 0; left > 0; left--) {
          this.reload(newcomer);
          world.clock.advance(3000);
        }
        world.clock.advance(1000);
        ledger.check();
      },
      "new node reads wrong",
    );
    // A touch makes each node report what it holds, which shows a wrong restore.
    this.phase("after a request on each node", () => {
      this.touchAll();
      ledger.settle();
    });
    this.phase("after one more request on each node", () => {
      this.touchAll();
      ledger.check();
    });
    if (behind) throw new Fault("not in sync", `${behind.name}, after healing`);
  }

  private touchAll() {
    for (const node of this.world.nodes) {
      for (const name of Object.keys(this.subjects))
        for (const key of KEYS) this.takeOn(node, "request", [name, key, "1"]);
      this.world.clock.advance(300);
    }
    this.world.clock.advance(1000);
  }

  private phase(when: string, act: () => unknown, kind?: string) {
    this.world.note(`JUDGING ${when}`);
    try {
      act();
    } catch (error) {
      if (!(error instanceof Fault)) throw error;
      throw new Fault(kind ?? error.kind, `${error.detail}, ${when}`);
    }
  }
}
