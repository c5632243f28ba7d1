/** What this sidecar knows of Redis and of the other sidecars, put together for an operator. */
import { STATUS_INTERVAL_MS } from "../cluster/exchange.js";
import type { Site } from "../cluster/site.js";
import { escapeText, escapeWord } from "../protocol/text.js";

export interface RedisView {
  /** Without users and passwords. */
  readonly url: string;
  readonly channel: string;
  readonly status: "connecting" | "up" | "down";
  readonly outages: number;
  /** Why it is down. */
  readonly error?: string;
  /** This sidecar's. */
  readonly id: string;
}

export interface SidecarView {
  readonly name: string;
  readonly id: string;
  /** How far behind it we may be: the delay of its last message, or the time its next is overdue. */
  readonly lagMs: number;
  readonly lastHeardAgeMs: number;
  /** It has published everything that we asked for. */
  readonly inSync: boolean;
  readonly nodes: string[];
}

/** Both are absent without `--redis`. */
export interface SitesView {
  readonly redis?: RedisView;
  readonly sidecars?: SidecarView[];
}

const SILENT_MS = 2000;

export function describeSites(site: Site | undefined, nowMs: number): SitesView {
  if (!site) return {};
  const { url, name: channel, state, outages, error } = site.channel;
  const sidecars = [...site.exchange.remotes].flatMap(([id, remote]): SidecarView[] => {
    const { status, progress, requests, heardMs, lagMs, nodeNames } = remote;
    if (!status) return [];
    const ageMs = nowMs - heardMs;
    const hasAnswered = progress?.answered === requests && !status.isRepublishing;
    return [
      {
        name: escapeWord(status.name),
        id: escapeWord(id),
        lagMs: Math.max(lagMs, ageMs - STATUS_INTERVAL_MS),
        lastHeardAgeMs: ageMs,
        inSync: state === "up" && ageMs < SILENT_MS && hasAnswered,
        nodes: [...nodeNames].map(escapeWord).sort(),
      },
    ];
  });
  return {
    redis: { url, channel, status: state, outages, error: error && escapeText(error), id: site.id },
    sidecars: sidecars.sort((a, b) => (`${a.name} ${a.id}` < `${b.name} ${b.id}` ? -1 : 1)),
  };
}
