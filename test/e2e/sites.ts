// Sites for a scenario: sidecars s1, s2 … on one Redis, and nodes that each list only some of them.
import { operatorOf } from "../admin/operator.js";
import { Fleet } from "../support/fleet.js";
import { Haproxy, type Config } from "../support/haproxy.js";
import { HOST } from "../support/ports.js";
import type { Scope } from "../support/scope.js";
import { Stickd, type StickdOptions } from "../support/stickd.js";

export const KEY = "127.0.0.1";

const STORE = "type ip size 1k expire 10m store http_req_cnt,http_req_rate(10m),gpt0";

export const CONFIG: Config = {
  tables: `
    table hits.local ${STORE}
    table hits.clust ${STORE}
    table bans type ip size 1k expire 10m store gpt0`,
  rules: "http-request track-sc0 src table fleet/hits.local",
};

export function peerLines(...sidecars: Stickd[]): string {
  return sidecars.map(({ name, ports }) => `peer ${name} ${HOST}:${ports.peer}`).join("\n");
}

export async function startSidecar(scope: Scope, options: StickdOptions): Promise<Stickd> {
  const stickd = await Stickd.create(scope, options);
  await stickd.start();
  return stickd;
}

export async function startNode(scope: Scope, name: string, ...sidecars: Stickd[]) {
  const node = await Haproxy.create(scope, name, "2.6+");
  await node.start({ ...CONFIG, peers: peerLines(...sidecars) });
  await new Fleet(scope, [node], sidecars).connected();
  return node;
}

/** Site N is the sidecar sN and the node lbN. */
export async function startSites(scope: Scope, ...sites: StickdOptions[]): Promise<Fleet> {
  const sidecars = await Promise.all(
    sites.map((options, index) => startSidecar(scope, { name: `s${index + 1}`, ...options })),
  );
  const nodes = await Promise.all(
    sidecars.map((sidecar, index) => startNode(scope, `lb${index + 1}`, sidecar)),
  );
  return new Fleet(scope, nodes, sidecars);
}

export const sums = (fleet: Fleet) => fleet.values("fleet/hits.clust", KEY, "http_req_cnt");

/** The names of the other sidecars with which this one is in sync. */
export async function inSyncWith(stickd: Stickd): Promise<string[]> {
  const text = await operatorOf(stickd).say("show peers");
  return [...text.matchAll(/^sidecar=(\S+) .*in_sync=true/gm)].map(([, name]) => name);
}

export async function metric(stickd: Stickd, name: string): Promise<number | undefined> {
  const { body } = await stickd.get("/metrics");
  const value = new RegExp(`^stickd_${name}(?:{.*})? (\\S+)$`, "m").exec(body)?.[1];
  return value === undefined ? undefined : Number(value);
}

export const logged = (stickd: Stickd, code: string) =>
  stickd.logs.filter((line) => line.code === code);
