/** Draws a short history: some changes, a fault, more changes, and at times a fault in the recovery. */
import { Dice } from "../clock.js";
import { KEYS } from "./player.js";
import { SETTINGS, type History, type Settings } from "./script.js";

const NODES = ["A", "B"];
const GAPS_MS = [0, 5, 300, 1000, 2000, 2000, 4000, 8000];
/** From the first lesson to the last acknowledgement, for each speed of link. */
const RECOVERY_MS = [1, 2, 3, 5, 15, 30, 60, 105, 160, 210, 320, 700, 2000, 5100];

/** Steps that begin a fault, and those that end it. */
interface Outage {
  readonly begin: string[];
  readonly end: string[];
}

class Author {
  readonly steps: string[] = [];
  readonly settings: Settings;
  private readonly table;
  /** The key that most steps concern. */
  private readonly key;
  /** The node that most faults strike. */
  private readonly victim;
  private sidecars;
  private lastValue = 1;

  constructor(
    private readonly dice: Dice,
    layout: Settings["layout"],
  ) {
    const drawn = Object.entries(SETTINGS).map(([name, choices]) => [name, dice.pick(choices)]);
    const settings = (this.settings = { ...(Object.fromEntries(drawn) as Settings), layout });
    // `write-to` and `shards` came after 2.6.
    if (settings.haproxy === "2.6" && (settings["write-to"] === "native" || layout === "shards"))
      settings.haproxy = "3.0";
    if (dice.chance(0.7)) settings["forget-after"] = "3600000";
    if (dice.chance(0.7)) settings.newcomer = "calm";
    this.table = dice.pick(["pair", "pair", "bans", "forever"]);
    this.key = layout === "shards" ? dice.pick(KEYS) : KEYS[0];
    this.victim = dice.pick(NODES);
    this.sidecars = layout === "one" ? ["1"] : ["1", "2"];
  }

  write() {
    const { dice, steps } = this;
    this.act(dice.between(0, 3));
    const outages = [this.outage(), ...(dice.chance(0.25) ? [this.outage()] : [])];
    for (const { begin } of outages) {
      steps.push(...begin);
      this.pause();
      this.act(dice.between(0, 2));
    }
    for (let count = dice.pick([0, 0, 1, 1, 1, 2]); count > 0; count--) {
      steps.push(this.upset());
      this.pause();
      this.act(dice.between(0, 2));
    }
    this.act(dice.between(0, 1));
    if (this.settings["forget-after"] === "20000") steps.push("wait 25000");
    for (const { end } of dice.chance(0.5) ? outages : outages.toReversed()) {
      steps.push(...end, `wait ${dice.pick(RECOVERY_MS)}`);
      if (dice.chance(0.3)) this.act(1);
    }
    if (dice.chance(0.35)) this.relapse();
  }

  private relapse() {
    const { dice, steps } = this;
    const { begin, end } = dice.chance(0.5) ? this.outage() : { begin: [this.upset()], end: [] };
    steps.push(...begin);
    this.pause();
    this.act(dice.between(0, 2));
    steps.push(...end);
  }

  private node() {
    return this.dice.chance(0.5) ? this.victim : this.dice.pick(NODES);
  }

  private pause() {
    const gapMs = this.dice.pick(GAPS_MS);
    if (gapMs > 0) this.steps.push(`wait ${gapMs}`);
  }

  private act(count: number) {
    const { dice } = this;
    for (let left = count; left > 0; left--) {
      const table = dice.chance(0.9) ? this.table : dice.pick(["pair", "bans", "forever"]);
      const entry = `${table} ${dice.chance(0.75) ? this.key : dice.pick(KEYS)}`;
      // Most rules only ever write 1.
      const value = dice.chance(0.25) ? 1 : ++this.lastValue;
      const [node, sidecar] = [this.node(), dice.pick(this.sidecars)];
      const ban = `ban ${node} ${entry} ${value}`;
      const lift = `lift ${node} ${entry}`;
      const request = `request ${node} ${entry} ${dice.pick([1, 10, 80, 100])}`;
      const clear = `clear ${sidecar} ${dice.chance(0.6) ? entry : table}`;
      const set = `set ${sidecar} ${entry} ${dice.chance(0.2) ? 0 : value}`;
      this.steps.push(
        dice.pick([ban, ban, ban, lift, lift, request, request, request, clear, set]),
      );
      this.pause();
    }
  }

  private outage(): Outage {
    const { dice, sidecars } = this;
    const [node, sidecar] = [this.node(), dice.pick(sidecars)];
    const cut = `cut ${node}${dice.chance(0.25) ? " silently" : ""}`;
    const choices: Outage[] = [
      { begin: [cut], end: [`mend ${node}`] },
      { begin: [`kill ${sidecar}`], end: [`start ${sidecar}`] },
    ];
    if (this.settings.layout === "sites") {
      const redis = { begin: ["cut-redis"], end: ["mend-redis"] };
      choices.push(redis, redis, {
        begin: [cut],
        end: [`move ${node} ${sidecar}`, `mend ${node}`],
      });
    } else if (sidecars.length > 1 && dice.chance(0.5)) {
      choices.push(
        { begin: [`move ${node} ${sidecar}`], end: [`move ${node} 1 2`] },
        { begin: ["kill 1", "kill 2"], end: ["start 1", "start 2"] },
      );
    }
    return dice.pick(choices);
  }

  private upset() {
    const { dice } = this;
    const node = this.node();
    if (this.settings.layout !== "sites" || dice.chance(0.5))
      return `${dice.pick(["reload", "restart"])} ${node}`;
    if (this.sidecars.length === 2 && dice.chance(0.35)) {
      this.steps.push("join");
      this.sidecars = ["1", "2", "3"];
      this.pause();
      return `move ${node} 3`;
    }
    if (dice.chance(0.3)) this.steps.push(`restart ${node}`);
    return `move ${node} ${dice.chance(0.2) ? "1 2" : dice.pick(this.sidecars)}`;
  }
}

export function generate(seed: number, layout: Settings["layout"]): History {
  const author = new Author(new Dice(seed * 4 + SETTINGS.layout.indexOf(layout)), layout);
  author.write();
  return { settings: author.settings, steps: author.steps };
}
