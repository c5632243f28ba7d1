/** The fleet as `/metrics` shows it, which is all that the page has without a token. */
import { useRef } from "preact/hooks";
import { fetchMetrics } from "./api.js";
import { usePoll, type Polled } from "./poll.js";
import { Scrape } from "./scrape.js";

const EVERY_MS = 5000;
/** Traffic is not told from two scrapes that are closer than this, or further apart. */
const LEAST_APART_MS = 1000;
const MOST_APART_MS = 90_000;

export interface FleetNode {
  readonly name: string;
  readonly isUp: boolean;
  readonly isInSync: boolean;
  /** Updates a second. */
  readonly received?: number;
}

export interface FleetTable {
  readonly name: string;
  readonly role: string;
  readonly entries: number;
  /** Only the tables that nodes write to have a cap. */
  readonly fill?: number;
  readonly received?: number;
  readonly sent?: number;
}

export interface Sidecar {
  readonly id: string;
  readonly name: string;
  readonly isInSync: boolean;
  readonly lagMs: number;
  readonly nodes: number;
}

export interface Fleet {
  readonly scrape: Scrape;
  readonly nodes: FleetNode[];
  readonly tables: FleetTable[];
  /** Absent without `--redis`. */
  readonly sites?: { readonly isRedisUp: boolean; readonly sidecars: Sidecar[] };
}

function nodesOf(scrape: Scrape, before?: Scrape): FleetNode[] {
  const inSync = scrape.by("peer_in_sync", "peer");
  const heard = scrape.by("peer_messages_received_total", "peer");
  const received = scrape.rates("peer_updates_received_total", "peer", before);
  return (
    [...scrape.by("peer_up", "peer")]
      // `--haproxy-cfg` admits the section's other sidecars too, which never call.
      .filter(([name, up]) => up || heard.get(name) || !name.startsWith("stickd"))
      .map(([name, up]) => ({
        name,
        isUp: up === 1,
        isInSync: inSync.get(name) === 1,
        received: received.get(name),
      }))
  );
}

function tablesOf(scrape: Scrape, before?: Scrape): FleetTable[] {
  const fills = scrape.by("table_fill_ratio", "table");
  const received = scrape.rates("peer_updates_received_total", "table", before);
  const sent = scrape.rates("peer_updates_sent_total", "table", before);
  return scrape.all("table_entries").map(({ labels: { table: name = "", role = "" }, value }) => ({
    name,
    role,
    entries: value,
    fill: fills.get(name),
    received: received.get(name),
    sent: sent.get(name),
  }));
}

function sitesOf(scrape: Scrape): Fleet["sites"] {
  const redisUp = scrape.one("redis_up");
  if (redisUp === undefined) return undefined;
  const lags = scrape.by("sidecar_lag_seconds", "id");
  const nodes = scrape.by("sidecar_nodes", "id");
  const sidecars = scrape.all("sidecar_in_sync").map(({ labels: { id = "", sidecar }, value }) => ({
    id,
    name: sidecar ?? "",
    isInSync: value === 1,
    lagMs: 1000 * (lags.get(id) ?? 0),
    nodes: nodes.get(id) ?? 0,
  }));
  return { isRedisUp: redisUp === 1, sidecars };
}

export function useFleet(isWanted: boolean, revision: unknown): Polled<Fleet> {
  const recent = useRef<Scrape[]>([]);
  async function ask(): Promise<Fleet> {
    const scrape = new Scrape(await fetchMetrics(), performance.now());
    const before = recent.current.find(
      ({ atMs }) => scrape.atMs - atMs >= LEAST_APART_MS && scrape.atMs - atMs <= MOST_APART_MS,
    );
    recent.current = [scrape, ...recent.current.slice(0, 1)];
    const [nodes, tables] = [nodesOf(scrape, before), tablesOf(scrape, before)];
    return { scrape, nodes, tables, sites: sitesOf(scrape) };
  }
  return usePoll(isWanted ? { id: "fleet", ask, everyMs: EVERY_MS, revision } : undefined);
}
