// The ingress controllers' snippets, in files of the shape that each controller writes.
import { hostname } from "node:os";
import { afterAll, beforeAll, expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { freePort, test, type Haproxy, type Version } from "../support/index.js";
import { Scope } from "../support/scope.js";
import { Cluster } from "./cluster.js";
import { manifest } from "./manifests.js";

const LIMIT = 100;
const ROUNDS = 10;

const dataOf = (name: string) => manifest(name).objects[0].data;
const [TECH, JCM] = [dataOf("haproxytech/config.patch"), dataOf("jcmoraisjr/config.patch")];
const AUX = dataOf("haproxytech/peers")["haproxy-aux.cfg"];

const DEFAULTS = `
    timeout connect 5s
    timeout client 50s
    timeout server 50s`;

/** A pod's name and the address of its controller's own peers section. */
type Member = { name: string; endpoint: string };

/** The annotations' rules come first, and the secondary file last. */
const haproxytech = (global: string, { name, endpoint }: Member) => `global
    maxconn 500
    ${global}
defaults haproxytech ${DEFAULTS}
peers localinstance
    peer ${name} ${endpoint}
frontend http from haproxytech
    mode http
    bind :8080
    http-request track-sc0 src table RateLimit-1000
    http-request deny deny_status 403 if { sc0_http_req_rate(RateLimit-1000) gt 5000 }
    default_backend app
${TECH["frontend-config-snippet"]}
backend RateLimit-1000 from haproxytech
    stick-table type ip size 1k peers localinstance store http_req_rate(1000)
backend app from haproxytech
    mode http
    http-request return status 200
${AUX}`;

/** With `peers-port`, `peers-table-global` and `limit-rps`. */
const jcmoraisjr = (self: Member, all: Member[]) => `global
    localpeer ${self.name}
    maxconn 500
defaults ${DEFAULTS}
peers ingress
    bind ${self.endpoint}
${all.map((each) => `    server ${each.name} ${each === self ? "" : each.endpoint}`).join("\n")}
${all
  .map(
    (_, index) => `backend _peers_global_proxy0${index + 1}
    stick-table type ip size 1k expire 1m peers ingress store http_req_rate(10s)`,
  )
  .join("\n")}
${JCM["config-sections"]}
backend app
    mode http
    stick-table type ip size 1k expire 5m store conn_cur,conn_rate(1s)
    http-request track-sc1 src
    http-request deny deny_status 429 if { sc1_conn_rate gt 5000 }
    http-request return status 200
frontend _front_http
    mode http
    bind :8080
${JCM["config-frontend-early"]}
    http-request track-sc0 src table _peers_global_proxy0${all.indexOf(self) + 1}
    default_backend app
`;

interface Shape {
  title: string;
  version: Version;
  file: (self: Member, all: Member[]) => string;
  /** What HAProxy starts with, before the controller has written its file. */
  first?: Shape["file"];
}

const asLocal = (self: Member) => haproxytech("localpeer local", { ...self, name: "local" });

const SHAPES: Shape[] = [
  { title: "haproxytech 1.x, where every pod is `local`", version: "2.6+", file: asLocal },
  {
    title: "haproxytech 3.2, which starts as `local` and then takes the host's name",
    version: "3.2",
    first: asLocal,
    file: (self) => haproxytech("", { ...self, name: hostname() }),
  },
  { title: "jcmoraisjr, whose pods are meshed", version: "3.0", file: jcmoraisjr },
];

/** Only such a section takes part in the handover at a reload. */
async function allSectionsInSync(node: Haproxy): Promise<boolean> {
  const sections = (await node.command("show peers")).matchAll(/ flags=(\w+) resync_timeout/g);
  return [...sections].filter(([, flags]) => (Number(flags) & 0b11) === 0b11).length === 2;
}

const owner = new Scope();
let cluster: Cluster;
beforeAll(async () => void (cluster = await Cluster.start(owner)));
afterAll(() => owner.close());

test.concurrent.for(SHAPES)(
  "one limit and a ban through reloads: $title",
  async (shape, { scope }) => {
    scope.addLog("the cluster", () => owner.logs());
    const id = SHAPES.indexOf(shape);
    const [client, banned] = [`127.1.${id}.1`, `127.1.${id}.2`];
    const pods = await Promise.all(
      ["a", "b"].map((each) => cluster.createPod(`ingress-${id}${each}`, shape.version)),
    );
    const port = await freePort();
    const members = pods.map(({ node, address }) => ({
      name: node.name,
      endpoint: `${address}:${port}`,
    }));
    const nodes = pods.map(({ node }) => node);
    // A longer period, so that no count decays while the test runs.
    const configOf = (index: number, file = shape.file) => ({
      file: pods[index]
        .localise(file(members[index], members))
        .replaceAll("1m store http_req_rate(10s)", "1h store http_req_rate(1h)"),
    });
    const statuses = (from: string) =>
      Promise.all(nodes.map(async (node) => (await node.request({ from })).status));
    const allRead = (table: string, count: number) =>
      scope.waitFor(
        () =>
          Promise.all(
            nodes.map(async (node) => Object.values((await node.entry(table, client))!.data)),
          ),
        [[count], [count]],
      );
    const reload = () => Promise.all(nodes.map((node, index) => node.reload(configOf(index))));

    await Promise.all(nodes.map((node, index) => node.start(configOf(index, shape.first))));
    if (shape.first) await reload();
    const ban = () =>
      operatorOf(cluster.sidecars[0]).say(`set table bans key ${banned} data.gpt0 1`);
    await scope.waitFor(ban, (answer) => !answer.startsWith("error"));

    await scope.waitFor(() => Promise.all(nodes.map(allSectionsInSync)), [true, true]);

    const perRound = LIMIT / ROUNDS / nodes.length;
    for (let round = 1; round <= ROUNDS; round++) {
      await scope.waitFor(() => statuses(banned), [403, 403]);
      for (const node of nodes)
        expect(await node.send(perRound, { from: client })).toEqual({ 200: perRound });
      await allRead("fleet/rate.clust", round * perRound * nodes.length);
      // Cut off, a pod can have its tables only from its old process.
      for (const pod of pods) pod.isCutOff = round === 1;
      await reload();
      await allRead("fleet/rate.local", round * perRound);
      for (const pod of pods) pod.isCutOff = false;
    }
    // These do not wait for the tables to be handed over.
    for (let left = 3; left > 0; left--) await reload();
    await allRead("fleet/rate.local", LIMIT / nodes.length);
    await allRead("fleet/rate.clust", LIMIT);
    await scope.waitFor(() => statuses(banned), [403, 403]);

    expect(await nodes[0].send(1, { from: client })).toEqual({ 200: 1 });
    await allRead("fleet/rate.clust", LIMIT + 1);
    expect(await statuses(client)).toEqual([429, 429]);
    for (const { output } of nodes) expect(output).not.toMatch(/ALERT|WARNING.* config :/);
  },
);
