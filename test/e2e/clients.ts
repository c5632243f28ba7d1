// Clients by the thousand, and what a node's rules make of them. Nothing here uses `show table`,
// which purges as it lists.
import { connect } from "node:net";
import { afterAll, beforeAll } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { HOST, type Fleet, type Haproxy, type Stickd } from "../support/index.js";
import { lookupRules } from "../support/lookup.js";
import { Scope } from "../support/scope.js";

export const QUOTA = 100;
export const BAN = 1;
const MAX_HANG_UPS = 100;

export const table = (name: string, size: number | string, more: string) =>
  `table ${name} type string len 32 size ${size} ${more}\n`;

/** A local table of that size, and a cluster table that never fills. */
export const pair = (stem: string, size: number | string, more: string, clusterOnly = "") =>
  table(`${stem}.local`, size, more) + table(`${stem}.clust`, "100k", `${more} ${clusterOnly}`);

/** The tables, with rules to track a key in each and to read each field. `first` rules go first. */
export function configOf(tables: string, first = "") {
  const declared = [...tables.matchAll(/table (\S+) .* store (\S+)/g)];
  const reading = declared.flatMap(([, name, store]) => [
    lookupRules([name], store.replaceAll(/\(.*?\)/g, "").split(",")),
    `http-request return status 200 hdr x-value "%[urlp(key),in_table(fleet/${name})]" ` +
      `if { path /lookup/${name}/in_table }`,
    `http-request track-sc0 urlp(key) table fleet/${name} if { path /track/${name} }`,
  ]);
  const writing = `
    http-request sc-set-gpt0(0) urlp_val(gpt0) if { urlp(gpt0) -m found }
    http-request sc-inc-gpc0(0) if { urlp(gpc0) -m found }`;
  return {
    tables: tables + table("marks", 100, "store gpt0"),
    rules: [first, ...reading, writing].join("\n"),
  };
}

/** Refuses a key, and stops counting it, once its sum has reached the quota. */
export const quotaRule = (stem: string, field: string) =>
  `http-request deny deny_status 429 if { path /track/${stem}.local } ` +
  `{ urlp(key),table_${field}(fleet/${stem}.clust) ge ${QUOTA} }`;

export const keysOf = (prefix: string, count: number) =>
  Array.from({ length: count }, (_, index) => `${prefix}${index}`);

/** Keeps up to `window` requests under way on one connection, and gives the heads of the answers. */
async function exchange({ ports }: Haproxy, paths: string[], window: number): Promise<string[]> {
  const socket = connect({ port: ports.http, host: HOST, noDelay: true }).setEncoding("latin1");
  const heads: string[] = [];
  let [sent, rest] = [0, ""];
  const sendMore = () => {
    const batch = paths.slice(sent, (sent += window));
    socket.write(batch.map((path) => `GET ${path} HTTP/1.1\r\nhost: test\r\n\r\n`).join(""));
  };
  sendMore();
  for await (const chunk of socket) {
    const pieces = (rest + chunk).split("\r\n\r\n");
    rest = pieces.pop()!;
    heads.push(...pieces);
    if (heads.length === paths.length) break;
    if (heads.length === sent) sendMore();
  }
  return heads;
}

/** For requests that may be repeated: 3.4 at times hangs up on pipelined ones. */
async function pipeline(node: Haproxy, paths: string[]): Promise<string[]> {
  let heads: string[] = [];
  for (let hangUps = 0; heads.length < paths.length; hangUps++) {
    if (hangUps > MAX_HANG_UPS) throw new Error(`${node.name} keeps hanging up`);
    heads = heads.concat(await exchange(node, paths.slice(heads.length), 100));
  }
  return heads;
}

const trackPaths = (name: string, keys: string[], more = "") =>
  keys.map((key) => `/track/${name}?key=${key}${more}`);

/** One tracked request for each key. `more` is `&gpt0=N` or `&gpc0=1`. Gives how many were served. */
export async function visit(node: Haproxy, name: string, keys: string[], more = "") {
  if (keys.length === 0) return 0;
  const heads = await exchange(node, trackPaths(name, keys, more), 1);
  if (heads.length < keys.length) throw new Error(`${node.name} hung up`);
  return heads.filter((head) => head.includes("HTTP/1.1 200")).length;
}

export const times = (count: number, key: string) => Array<string>(count).fill(key);

/** A field of each key, or with `in_table` whether it is there. A missing key reads 0. */
export async function read(node: Haproxy, name: string, keys: string[], field: string) {
  const heads = await pipeline(
    node,
    keys.map((key) => `/lookup/${name}/${field}?key=${key}`),
  );
  return heads.map((head) => {
    const value = /^x-value: *(\d*)/m.exec(head)?.[1];
    if (value === undefined) throw new Error(`no rule looks up ${field} in ${name}`);
    return Number(value);
  });
}

let floods = 0;

/** Sends one request for each of `count` new keys, and gives those keys. */
export async function flood(node: Haproxy, name: string, count: number) {
  const keys = keysOf(`flood${floods++}-`, count);
  await pipeline(node, trackPaths(name, keys));
  return keys;
}

/** The sum of a metric's series that have all these labels. */
export async function metric(stickd: Stickd, name: string, labels: Record<string, string> = {}) {
  const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
  const series = (await stickd.get("/metrics")).body
    .split("\n")
    .filter((line) => line.split(/[{ ]/)[0] === `stickd_${name}`)
    .filter((line) => wanted.every((label) => line.includes(label)));
  if (series.length === 0) throw new Error(`no series of ${name} has ${wanted.join()}`);
  return series.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
}

/** For each table, the IDs of the node's last change, and of the last sent and acknowledged. */
async function progressOf(node: Haproxy) {
  const [, peer] = (await node.command("show peers")).split(" id=stickd(");
  const pattern = / last_pushed=(\d+) .* update=(\d+)\s+table:\S+ id=(\S+) .*localupdate=(\d+)/g;
  return [...peer.split(/ id=\S+\(local/)[0].matchAll(pattern)].map(
    ([, sent, acked, name, last]) => ({
      name,
      sent: Number(sent),
      acked: Number(acked),
      last: Number(last),
    }),
  );
}

/** A change that was evicted before it was sent is never acknowledged, so a mark follows the rest. */
async function stored(scope: Scope, node: Haproxy) {
  // Update IDs wrap, and their top bit is a flag.
  const hasReached = (id: number, wanted: number) => (wanted - id) << 1 <= 0;
  const reach = async (step: "sent" | "acked", only?: string) => {
    const then = await progressOf(node);
    if (then.length === 0) throw new Error(`cannot read "show peers" of ${node.name}`);
    const behind = async () =>
      (await progressOf(node)).filter(
        (now, at) => now.name.endsWith(only ?? "") && !hasReached(now[step], then[at].last),
      );
    await scope.waitFor(behind, []);
  };
  await reach("sent");
  await node.set("fleet/marks", node.name, { gpt0: 1 });
  await reach("acked", "/marks");
}

/** What a test does with all nodes of a fleet at once. */
export function clientsOf(scope: Scope, fleet: Fleet) {
  const { stickd } = fleet;
  const readAll = (name: string, keys: string[], field: string) =>
    fleet.each((node) => read(node, name, keys, field));
  const everywhere = (keys: string[], value: number) => fleet.all(keys.map(() => value));

  return {
    readAll,
    /** A key of its own for each node, in node order. */
    ownKeys: (prefix: string) => fleet.nodes.map(({ source }) => `${prefix}-${source.branch}`),

    /** Waits until every node reads that value for every key. */
    async reach(name: string, keys: string[], field: string, value: number) {
      await scope.waitFor(() => readAll(name, keys, field), everywhere(keys, value));
    },

    /** Likewise, and then it must stay so for a while. */
    async stay(name: string, keys: string[], field: string, value: number) {
      await this.reach(name, keys, field, value);
      await scope.holds(() => readAll(name, keys, field), everywhere(keys, value), 300);
    },

    /** Floods the table until the node has dropped these keys. */
    async evict(node: Haproxy, name: string, keys: string[], count = 1000) {
      const held = async () => {
        await flood(node, name, count);
        return read(node, name, keys, "in_table");
      };
      await scope.waitFor(held, (found) => !found.includes(1));
    },

    /** Waits until stickd has stored what the nodes did, and they have taken what follows from it. */
    async settled(name?: string) {
      const labels: Record<string, string> = name ? { table: `/${name}` } : {};
      await fleet.inSync();
      await scope.waitFor(() => metric(stickd, "peer_in_sync"), fleet.nodes.length);
      await fleet.each((node) => stored(scope, node));
      await scope.waitFor(() => metric(stickd, "peer_unsent_updates", labels), 0);
      await scope.waitFor(() => metric(stickd, "peer_unacknowledged_updates", labels), 0);
    },

    async killAll() {
      await this.settled();
      await Promise.all([stickd.kill(), fleet.each((node) => node.kill())]);
    },

    async order(command: string) {
      const answer = await operatorOf(stickd).say(command);
      if (answer.includes("error:")) throw new Error(`${command}: ${answer}`);
      return answer;
    },
  };
}

/** One fleet for several tests, each with tables of its own. Call the result in a test. */
export function sharedFleet(start: (scope: Scope) => Promise<Fleet>) {
  const owner = new Scope();
  let starting: Promise<Fleet>;
  beforeAll(() => {
    starting = start(owner).then(async (fleet) => {
      await clientsOf(owner, fleet).settled();
      return fleet;
    });
    // Each test that waits for it reports the failure.
    starting.catch(() => {});
  });
  afterAll(() => owner.close());
  return async (scope: Scope) => {
    scope.addLog("the shared fleet", () => owner.logs());
    const fleet = await starting;
    return { fleet, clients: clientsOf(scope, fleet) };
  };
}
