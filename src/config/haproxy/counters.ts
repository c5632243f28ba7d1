/** Which rules track each sticky counter, and whether they run in time for a rule that uses it. */
import { remembered } from "../groups.js";
import { Sites, type Flow } from "./flow.js";
import { placeOf } from "./line.js";
import type { CounterFault } from "./model.js";
import type { ProxyReader, Rule } from "./proxy.js";
import type { Mention } from "./samples.js";

export interface Track {
  readonly proxy: ProxyReader;
  readonly rule: Rule;
  readonly mention: Mention;
}

/** In the order that they run within a proxy, wherever they stand in it. */
const STAGES = [
  "tcp-request connection",
  "tcp-request session",
  "tcp-request content",
  "http-request",
];

function stageOf({ directive }: Rule): number {
  const stage = STAGES.indexOf(directive);
  return stage < 0 ? STAGES.length : stage;
}

function runsBefore(one: Rule, other: Rule): boolean {
  if (stageOf(one) !== stageOf(other)) return stageOf(one) < stageOf(other);
  return stageOf(one) < STAGES.length && one.line.line < other.line.line;
}

function firstOf(tracks: readonly Track[]): Track | undefined {
  return tracks.reduce<Track | undefined>(
    (first, each) => (first && !runsBefore(each.rule, first.rule) ? first : each),
    undefined,
  );
}

/** Any other key may be missing from a request, which leaves the counter to the next rule. */
function alwaysTracks({ rule, mention }: Track): boolean {
  return !rule.isConditional && mention.key === "src";
}

export class Counters {
  readonly #tracks = new Map<number | undefined, Sites<Track>>();
  readonly #firsts = new Map<readonly Track[], Track | undefined>();
  readonly #certain = new Map<ProxyReader, Map<number | undefined, Track>>();

  constructor(proxies: readonly ProxyReader[], flow: Flow) {
    for (const proxy of proxies) {
      const certain = remembered(this.#certain, proxy, () => new Map<number | undefined, Track>());
      for (const rule of proxy.rules) {
        const mention = rule.body.mentions.at(0);
        if (mention?.kind !== "track") continue;
        const track = { proxy, rule, mention };
        remembered(this.#tracks, mention.counter, () => new Sites<Track>(flow)).add(track);
        const rival = certain.get(mention.counter);
        if (alwaysTracks(track) && (!rival || runsBefore(rule, rival.rule)))
          certain.set(mention.counter, track);
      }
    }
  }

  tracksOf(counter: number | undefined, proxy: ProxyReader): readonly Track[] {
    return this.#tracks.get(counter)?.seenFrom(proxy) ?? [];
  }

  faultOf({ kind, counter }: Mention, proxy: ProxyReader, rule: Rule): CounterFault | undefined {
    if (counter === undefined) return undefined;
    if (kind === "track") {
      const rival = this.#certain.get(proxy)?.get(counter)?.rule;
      return rival && runsBefore(rival, rule)
        ? { kind: "taken", ...placeOf(rival.line) }
        : undefined;
    }
    const tracks = this.tracksOf(counter, proxy);
    if (tracks.length === 0) {
      const all = [...this.#tracks.keys()].flatMap((other) => other ?? []);
      return {
        kind: "untracked",
        tracked: all.filter((other) => this.tracksOf(other, proxy).length > 0),
      };
    }
    // The list is in the order of the proxies, so its ends tell whether it has any other's rule.
    if (tracks[0].proxy !== proxy || tracks.at(-1)?.proxy !== proxy) return undefined;
    const first = remembered(this.#firsts, tracks, () => firstOf(tracks))?.rule;
    return first && runsBefore(rule, first) ? { kind: "early", ...placeOf(first.line) } : undefined;
  }
}
