// `stick on` a local table sends a client to the same server from any node.
import { expect } from "vitest";
import { Haproxy, HOST, startFleet, test } from "../support/index.js";

// More than the 128 names that a connection's dictionary holds.
const SERVERS = 150;

const LOCAL = "table t1.local type string size 10m store server_id,server_key expire 30s";
const CLUSTER_WRITE_TO =
  "table t1.clust type string size 10m store server_id,server_key write-to mypeers/t1.local expire 30s";
const CLUSTER_PLAIN = "table t1.clust type string size 10m store server_id,server_key expire 30s";

function backend(origin: Haproxy, servers: string[]): string {
  return `backend app
    balance roundrobin
    stick on req.hdr(x-client) table mypeers/t1.local
    http-response set-header x-server %s
    ${servers.map((name) => `server ${name} ${HOST}:${origin.ports.http}`).join("\n")}`;
}

async function serversFor(node: Haproxy, clients: string[]) {
  const chosen: Record<string, unknown> = {};
  for (const client of clients) {
    chosen[client] = (await node.request({ headers: { "x-client": client } })).headers["x-server"];
  }
  return chosen;
}

async function storedServers(node: Haproxy) {
  const entries = await node.table("mypeers/t1.local");
  return Object.fromEntries(entries.map(({ key, data }) => [key, data.server_key]));
}

test.concurrent.for([
  { how: "write-to", versions: ["3.0", "3.2", "3.4"], cluster: CLUSTER_WRITE_TO, args: [] },
  {
    how: "--write-to emulate",
    versions: ["2.6", "3.0", "3.2"],
    cluster: CLUSTER_PLAIN,
    args: ["--write-to", "emulate"],
  },
] as const)(
  "clients keep their servers on every node, with $how",
  async ({ versions, cluster, args }, { scope }) => {
    const origin = await Haproxy.create(scope, "origin");
    await origin.start({ tables: "table unused type ip size 1" });
    const names = Array.from({ length: SERVERS }, (_, index) => `app${index}`);
    const fleet = await startFleet(scope, {
      // In another order on lb2, a server has another ID there and only its name is right.
      nodes: versions.map((version, index) => ({
        version,
        sections: backend(origin, index === 1 ? names.toReversed() : names),
      })),
      stickd: { name: "clust", args: [...args] },
      peersName: "mypeers",
      tables: `${LOCAL}\n${cluster}`,
      rules: "use_backend app",
    });

    const assigned: Record<string, unknown> = {};
    for (const node of fleet.nodes.slice(0, 2)) {
      const clients = names.map((_, index) => `${node.name}-client${index}`);
      const chosen = await serversFor(node, clients);
      expect(new Set(Object.values(chosen)).size).toBe(SERVERS);
      Object.assign(assigned, chosen);
    }

    for (const node of fleet.nodes) {
      await scope.waitFor<object>(() => storedServers(node), assigned);
      // Sorted, which is not the order that round robin would reproduce by itself.
      expect(await serversFor(node, Object.keys(assigned).sort())).toEqual(assigned);
    }
  },
);
