// Real nodes keep their sums while other peers pass one limit after another.
import { expect } from "vitest";
import { UPDATE } from "../../src/protocol/messages.js";
import { frame, u32 } from "../protocol/wire.js";
import { startFleet, test } from "../support/index.js";
import { define, PAST_LIMITS, plain, times, visit } from "../support/odd-peers.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";

test("sums stay right while other peers pass each limit", async ({ scope }) => {
  const store = "type ip size 1k expire 10m store http_req_cnt";
  const fleet = await startFleet(scope, {
    nodes: 2,
    stickd: { args: ["--max-connections", "4", "--max-entries", "5000", "--max-memory", "16m"] },
    tables: `table hits.local ${store}\n table hits.clust ${store}`,
    rules: "http-request track-sc0 src table fleet/hits.local",
  });
  const { stickd } = fleet;
  const port = stickd.ports.peer;
  let sum = 0;
  async function isRefused(code: string, series = `warnings_total{code="${code}"}`) {
    const isCounted = async () => (await stickd.get("/metrics")).body.includes(`stickd_${series} `);
    await scope.waitFor(isCounted, true);
    await scope.waitFor(() => stickd.logs.some((line) => line.code === code), true);
    await fleet.each((node) => node.send(1));
    sum += 2;
    const sums = () => fleet.values("fleet/hits.clust", "127.0.0.1", "http_req_cnt");
    await scope.waitFor(sums, [sum, sum]);
  }
  await scope.waitFor(() => stickd.logs.filter(({ code }) => code === "CONNECTED").length, 2);

  for (const [at, [code, frames]] of PAST_LIMITS.entries()) {
    await visit(port, `odd${at}`, frames(`/odd${at}`));
    await isRefused(code, `peer_errors_total{peer="odd${at}",code="${code}"}`);
  }
  await visit(
    port,
    "key",
    times(200, (i) => define(i + 1, table(`/k${i}`, "binary", 65_537, "gpc0"))),
  );
  await isRefused("UNUSABLE_TABLE");
  expect(stickd.logs.filter(({ code }) => code === "UNUSABLE_TABLE")).toHaveLength(100);

  const tables = [plain("/many"), table("/long", "string", 65_536, "gpc0")];
  const flood = await ScriptedPeer.connect(scope, port, { name: "flood", tables });
  await flood.send("/many", 5001, () => {});
  await isRefused("TABLE_FULL");
  const long = times(300, (i) => frame(UPDATE, u32(i + 1), `${i}`.padEnd(60_000, "k"), 1));
  flood.sendRaw(Buffer.concat([define(2, tables[1]), ...long]));
  await isRefused("MEMORY_FULL");
  await ScriptedPeer.connect(scope, port, {
    name: "tables",
    tables: times(2048, (i) => plain(`/t${i}`)),
  });
  await isRefused("TABLE_LIMIT_REACHED");
  await visit(port, "fifth", []);
  await isRefused("TOO_MANY_CONNECTIONS", 'refused_connections_total{code="TOO_MANY_CONNECTIONS"}');

  const { body } = await stickd.get("/metrics");
  expect(body.match(/^stickd_peer_reconnects_total\{peer="lb\d"\} 0$/gm)).toHaveLength(2);
});
