/** Scenarios that need what the model lacks: stick rules and heartbeats. */
import assert from "node:assert/strict";
import { HOST } from "../support/ports.js";
import type { RealNode, RealStage } from "./real.js";
import { KEY, TABLES, type Scenario } from "./stage.js";

/** The servers are the node's own frontend, which answers 200 to `/`. */
const backend = (lines: string) => `backend app
  http-request set-path /
  http-response set-header x-server %s
  ${lines}`;

const TO_BACKEND = "use_backend app if { path /app }";

async function serverFor(node: RealNode, from?: string) {
  const { status, headers } = await node.haproxy.request({ path: "/app", from });
  assert.equal(status, 200);
  return headers["x-server"];
}

const failOver = (port: number) => ({
  rules: `http-request return status 200 content-type text/plain lf-string %[int(1),table_server_id(app)] if { path /stuck }
    ${TO_BACKEND}`,
  sections: backend(`stick-table type integer size 2 nopurge peers fleet
    stick on int(1)
    server primary ${HOST}:${port}
    server backup ${HOST}:${port} backup`),
});

/** Left to itself, a node picks the `favourite` of its two servers. */
const stickiness = (favourite: number) => (port: number) => ({
  tables: "table sticky type ip size 1m expire 30m store server_id,server_key",
  rules: TO_BACKEND,
  sections: backend(`stick on src table fleet/sticky
    ${[1, 2].map((id) => `server app${id} ${HOST}:${port} weight ${id === favourite ? 1 : 0}`).join("\n")}`),
});

export const REAL_ONLY: Scenario<RealStage>[] = [
  ...(["added", "cleared"] as const).map((how): Scenario<RealStage> => ({
    name: `a cluster table that is ${how} while the node is away makes no count twice`,
    async play(stage) {
      const tables = TABLES.filter(({ name }) => how === "cleared" || name === "t.local");
      await stage.addSidecar();
      const a = await stage.addNode({ tables });
      await a.count(100);
      await stage.atRest();
      a.cut();
      if (how === "cleared") await a.haproxy.command("clear table fleet/t.clust");
      else {
        Object.assign(a.options, { tables: TABLES });
        await a.reload();
      }
      await stage.pass(5000);
      await a.count(1);
      a.heal();
      await stage.stands("t.clust", { http_req_cnt: 101 });
    },
  })),
  {
    name: "a ban by gpc0 on a cut-off node beats a later request on another",
    async play(stage) {
      const tables = [{ name: "abuse", store: ["gpc0", "http_req_cnt"], expireMs: 3_600_000 }];
      const { a, b } = await stage.fleet({}, { tables } as never);
      await b.track("abuse", "other");
      await stage.settled();
      a.cut();
      await a.haproxy.set("fleet/abuse", KEY, { gpc0: 1 });
      await stage.pass(1000);
      await b.track("abuse", KEY);
      a.heal();
      await stage.stands("abuse", { gpc0: 1 } as never);
    },
  },
  {
    name: "a fail-over while stickd is down stands, in a table without expire",
    async play(stage) {
      const { stickd, a, b } = await stage.fleet({}, { tables: [], config: failOver });
      // A request to the backend would write the entry again.
      const stuckTo = async () => {
        const answers = [a, b].map(({ haproxy }) => haproxy.request({ path: "/stuck" }));
        const names = ["none", "primary", "backup"];
        return (await Promise.all(answers)).map(({ body }) => names[Number(body)]).join();
      };
      await serverFor(a);
      await stage.eventually("A and B stick to the primary", stuckTo, "primary,primary");
      await serverFor(b);
      await stage.settled();
      await stickd.kill();
      await a.haproxy.command("disable server app/primary");
      assert.equal(await serverFor(a), "backup");
      await a.haproxy.command("enable server app/primary");
      await stickd.start();
      await stage.connected();
      await stage.eventually("A and B stick to the backup", stuckTo, "backup,backup");
      await stage.holds("A and B stick to the backup", stuckTo, "backup,backup");
      assert.deepEqual([await serverFor(a), await serverFor(b)], ["backup", "backup"]);
    },
  },
  {
    name: "a new client that reaches two nodes at once ends up on one server",
    async play(stage) {
      await stage.addSidecar();
      const a = await stage.addNode({ tables: [], delayMs: 50, config: stickiness(1) });
      const b = await stage.addNode({ tables: [], delayMs: 50, config: stickiness(2) });
      await stage.atRest();
      const clients = Array.from({ length: 20 }, (_, index) => `127.0.0.${index + 2}`);
      const splitClients = async () => {
        let split = 0;
        for (const [gapMs, from] of clients.entries()) {
          // With no gap, the two reports would mostly be read as one batch.
          const later = stage.pass(gapMs).then(() => serverFor(b, from));
          const [atA, atB] = await Promise.all([serverFor(a, from), later]);
          if (atA !== atB) split++;
        }
        return split;
      };
      assert.notEqual(await splitClients(), 0, "no two requests fell within one round trip");
      await stage.pass(8000);
      const split = await splitClients();
      assert.equal(split, 0, `${split} of 20 clients have two servers`);
    },
  },
  {
    name: "a shard that gets no keys stays connected while the other is busy",
    since: "2.7",
    async play(stage) {
      const shards = [await stage.addSidecar(), await stage.addSidecar()];
      const a = await stage.addNode({ isSharded: true });
      await stage.atRest();
      for (let seconds = 0; seconds < 18; seconds++) {
        await a.count(1);
        await stage.pass(1000);
      }
      const drops = shards.map((shard) => a.dials(shard) - 1);
      assert.deepEqual(drops, [0, 0], `the shards dropped the node ${drops.join(" and ")} times`);
      for (const shard of shards) assert.equal(await shard.sees(a), "inSync");
      await stage.reaches("t.clust", { http_req_cnt: 18 });
    },
  },
];
