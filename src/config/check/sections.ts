/** Checks who each peers section lists, against the tables that it replicates. */
import { escapeText } from "../../protocol/text.js";
import { groupBy } from "../groups.js";
import type { ConfigPeer, HaproxyConfig, LocalPeer, PeersSection } from "../haproxy/model.js";
import { finding, type Finding } from "./finding.js";
import { isCluster, type CheckedTable } from "./roles.js";

const MOST_LISTED = 8;

const NAME_SOURCES: Readonly<Record<LocalPeer["source"], string>> = {
  option: "from -L",
  localpeer: "from localpeer",
  hostname: "this machine's host name",
};

function listed(items: readonly string[], total = items.length): string {
  const shown = items.slice(0, MOST_LISTED).map(escapeText).join(", ");
  return total > MOST_LISTED ? `${shown} and ${total - MOST_LISTED} more` : shown;
}

function title({ name }: PeersSection): string {
  return `peers ${escapeText(name)}`;
}

function noLocalPeer(section: PeersSection, { name, source }: LocalPeer): Finding {
  return finding(
    "NO_LOCAL_PEER",
    section,
    `${title(section)} has no peer named ${escapeText(name)} (${NAME_SOURCES[source]}), so HAProxy drops the section and replicates nothing`,
    'add a peer of that name, or name a listed one with "localpeer" in global; if HAProxy starts with -L, give check the same -L',
  );
}

function meshed(table: CheckedTable, section: PeersSection, nodes: readonly ConfigPeer[]): Finding {
  const harm = isCluster(table) ? "overwrite stickd's sums" : "overwrite each other's counts";
  return finding(
    "SUMMED_TABLE_MESHED",
    table,
    `${table.label} is summed, but ${title(section)} lists other HAProxy nodes (${listed(nodes.map(({ name }) => name))}), which ${harm}`,
    `keep it in a peers section that lists only this node and stickd; if ${escapeText(nodes[0].name)} is a stickd, say so with --sidecar`,
  );
}

function* checkShards(section: PeersSection, sidecars: readonly ConfigPeer[]): Generator<Finding> {
  const covered = new Set(sidecars.map(({ shard }) => shard));
  // A peer without `shard` is sent every key.
  if (covered.size === 0 || covered.has(0) || covered.size >= section.shards) return;
  const total = section.shards - covered.size;
  const uncovered: string[] = [];
  for (let shard = 1; uncovered.length < Math.min(total, MOST_LISTED); shard++) {
    if (!covered.has(shard)) uncovered.push(String(shard));
  }
  yield finding(
    "SHARD_UNCOVERED",
    section,
    `${title(section)} has ${section.shards} shards, and no sidecar takes shard ${listed(uncovered, total)}, so those keys never reach stickd`,
    'list a sidecar for each shard, or one without "shard"',
  );
}

function* checkRemotes(
  section: PeersSection,
  tables: readonly CheckedTable[],
  isSidecar: (name: string) => boolean,
): Generator<Finding> {
  const remotes = section.peers.filter(({ isLocal }) => !isLocal);
  const sidecars = remotes.filter(({ name }) => isSidecar(name));
  const nodes = remotes.filter(({ name }) => !isSidecar(name));
  const summed = tables.filter((table) => table.role === "local" || isCluster(table));
  // Without a local peer, one of the nodes is this one, and there is no telling which.
  const hasOthers = nodes.length > (remotes.length < section.peers.length ? 0 : 1);
  if (hasOthers) {
    for (const table of summed) yield meshed(table, section, nodes);
  } else if (sidecars.length === 0 && summed.length > 0) {
    yield finding(
      "NO_SIDECAR",
      section,
      `${title(section)} lists no sidecar, so ${summed[0].label} never reaches stickd`,
      'add "peer stickd" with the address of its --bind',
    );
  }
  yield* checkShards(section, sidecars);
}

/** HAProxy opens a connection per section, and stickd keeps one per node. */
function* checkRepeats(
  section: PeersSection,
  sidecars: readonly ConfigPeer[],
  firstListings: Map<string, PeersSection>,
): Generator<Finding> {
  for (const sidecar of sidecars) {
    const id = `${sidecar.name} ${sidecar.addressText}`;
    const first = firstListings.get(id) ?? section;
    firstListings.set(id, first);
    if (first === section) continue;
    yield finding(
      "SIDECAR_LISTED_TWICE",
      sidecar,
      `${title(first)} lists ${escapeText(sidecar.name)} too, so the two connections displace each other and neither section stays in sync`,
      `move the tables of ${title(section)} to ${title(first)}`,
    );
  }
}

/** For a file in which no section lists a sidecar, unless a finding about its tables says so. */
export function* checkUnserved(
  { files, sections }: HaproxyConfig,
  tables: readonly CheckedTable[],
): Generator<Finding> {
  const replicated = tables.filter(({ isReplicated }) => isReplicated);
  if (replicated.some((table) => table.role === "local" || isCluster(table))) return;
  const section = sections.find(({ name }) => name === replicated.at(0)?.peers);
  if (tables.length > 0 && !section?.peers.some(({ isLocal }) => isLocal)) return;
  yield finding(
    "NO_SIDECAR",
    section ?? { file: files.at(0) ?? "", line: 0 },
    "no peers section lists a sidecar, so nothing reaches stickd",
    'add "peer stickd" with the address of its --bind; if it has another name, give --sidecar',
  );
}

/**
 * From 3.0 the first section to wake at a reload is the only one to be handed over. A frontend that
 * stops wakes the section of its own stick-table before any other.
 */
export function* checkHandover(
  { sections }: HaproxyConfig,
  tables: readonly CheckedTable[],
  served: ReadonlySet<string | undefined>,
): Generator<Finding> {
  const replicated = tables.filter(({ isReplicated }) => isReplicated);
  const names = new Set(replicated.map(({ peers }) => peers));
  const rivals = sections.filter(({ name }) => names.has(name));
  if (rivals.length < 2) return;
  const woken = new Set(replicated.filter((table) => table.isInFrontend).map(({ peers }) => peers));
  const ours = rivals.filter(({ name }) => served.has(name));
  const all = listed(rivals.map(({ name }) => name));
  for (const section of ours.length > 0 ? ours : rivals.slice(0, 1)) {
    if (woken.size === 1 && woken.has(section.name)) continue;
    yield finding(
      "SECTION_NOT_HANDED_OVER",
      section,
      `several peers sections have tables (${all}), and from HAProxy 3.0 a reload hands over only one, so those of ${title(section)} can be empty for 5 s`,
      `keep all tables in one section, or add "stick-table type integer size 1 expire 1s ${title(section)}" to a frontend, and keep the other sections' tables out of frontends`,
    );
  }
}

export function* checkSections(
  { sections, localPeer }: HaproxyConfig,
  tables: readonly CheckedTable[],
  isSidecar: (name: string) => boolean,
): Generator<Finding> {
  const firstListings = new Map<string, PeersSection>();
  const bySection = groupBy(tables, ({ peers }) => peers);
  for (const section of sections.filter(({ disabled }) => !disabled)) {
    const own = bySection.get(section.name) ?? [];
    if (!section.peers.some(({ isLocal }) => isLocal)) yield noLocalPeer(section, localPeer);
    if (own.length === 0) {
      yield finding(
        "PEERS_WITHOUT_TABLES",
        section,
        `${title(section)} has no tables, so HAProxy never connects to its peers`,
        `add a "table" line to it, or "${title(section)}" to a stick-table`,
      );
    } else {
      const sidecars = section.peers.filter(({ name, isLocal }) => !isLocal && isSidecar(name));
      yield* checkRepeats(section, sidecars, firstListings);
    }
    yield* checkRemotes(section, own, isSidecar);
  }
}
