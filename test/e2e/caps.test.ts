// A flood fills stickd's own tables, and must cost neither a ban nor a heavy client its place.
import { expect } from "vitest";
import { startFleet, test, VERSIONS } from "../support/index.js";
import { ScriptedPeer, table as definition, type Fill } from "../support/scripted-peer.js";
import { BAN, clientsOf, configOf, flood, keysOf, metric, pair, QUOTA } from "./clients.js";
import { quotaRule, table, times, visit } from "./clients.js";

const COUNTED = "expire 1h store gpt0,http_req_cnt";

test.concurrent.for([
  { cap: ["--max-entries", "200"], keys: 300 },
  { cap: ["--max-memory", "1m"], keys: 4000 },
])("at $cap.0, light keys go before bans and heavy clients", async ({ cap, keys }, { scope }) => {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    stickd: { args: cap },
    ...configOf(
      table("bans", "100k", COUNTED) + pair("t", "100k", COUNTED),
      quotaRule("t", "http_req_cnt"),
    ),
  });
  const clients = clientsOf(scope, fleet);
  const banned = clients.ownKeys("banned");
  await clients.settled();
  await fleet.each((node) => visit(node, "t.local", times(QUOTA / VERSIONS.length, "heavy")));
  await visit(fleet.nodes[0], "bans", times(QUOTA, "heavy"));
  for (const name of ["bans", "t.local"]) {
    await fleet.each((node, index) => visit(node, name, [banned[index]], `&gpt0=${BAN}`));
  }
  await clients.settled();

  for (const name of ["bans", "t.local"]) {
    await fleet.each((node) => flood(node, name, keys));
    await scope.waitFor(() => metric(fleet.stickd, "table_evictions_total", { table: `/${name}` }));
  }
  await clients.settled();
  expect(await fleet.each((node) => visit(node, "t.local", ["heavy"]))).toEqual(fleet.all(0));

  // A node that starts empty has only what stickd kept.
  await fleet.each((node) => node.restart());
  for (const name of ["bans", "t.clust"]) {
    await clients.reach(name, banned, "gpt0", BAN);
    await clients.reach(name, ["heavy"], "http_req_cnt", QUOTA);
  }
});

test.concurrent("memory that a flood took serves bans once it has expired", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: VERSIONS,
    stickd: { args: ["--max-memory", "16m"] },
    ...configOf(table("bans", "100k", "expire 1h store gpt0")),
  });
  const { stickd } = fleet;
  const clients = clientsOf(scope, fleet);
  const tables = [
    definition("/flood", "string", 201, "http_req_cnt"),
    definition("/bans", "string", 33, "gpt0"),
  ];
  const options = { name: "sender", tables, onUpdate: () => {} };
  const sender = await ScriptedPeer.connect(scope, stickd.ports.peer, options);
  const send = async (name: string, keys: string[], value: number, ttlMs: number) => {
    const fill: Fill = (entry, index) => {
      const keyBytes = Buffer.from(keys[index]);
      Object.assign(entry, { keyBytes, keyLength: keyBytes.length, ttlMs });
      entry.values[0] = value;
    };
    await sender.send(name, keys.length, fill);
    await sender.allAcked();
  };
  const evictions = (name: string) => metric(stickd, "table_evictions_total", { table: name });
  // More than a table may take of the reserve for small ones.
  const [early, late] = [keysOf("early", 20_000), keysOf("late", 5000)];
  await send("/bans", early, BAN, 3_600_000);

  let round = 0;
  await scope.waitFor(async () => {
    await send("/flood", keysOf(`flood${round++}-`, 60_000), 1, 4000);
    return evictions("/flood");
  });
  await send("/flood", ["stays"], 1000, 3_600_000);
  await scope.waitFor(() => metric(stickd, "table_entries", { table: "/flood" }), 1);
  await send("/bans", late, BAN, 3_600_000);
  expect(await evictions("/bans")).toBe(0);

  await fleet.each((node) => node.restart());
  const some = [...early, ...late].filter((_, index) => index % 100 === 0);
  await clients.reach("bans", some, "gpt0", BAN);
});
