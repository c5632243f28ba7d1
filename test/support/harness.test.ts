// Checks the harness against HAProxy alone, so that a failed scenario points at stickd.
import { expect } from "vitest";
import { Haproxy, startFleet, test, VERSIONS } from "./index.js";

const tables = "table hits type ip size 1k expire 1m store http_req_cnt,http_req_rate(1m)";
const rules = "http-request track-sc0 src table fleet/hits";

test.concurrent.for(VERSIONS)(
  "HAProxy %s keeps its tables on a reload and loses them on a restart",
  async (version, { scope }) => {
    const fleet = await startFleet(scope, { nodes: [version], stickd: [], tables, rules });
    const [node] = fleet.nodes;
    expect(await node.command("show info")).toContain(`Version: ${node.source.branch}.`);
    expect(await node.send(3)).toEqual({ 200: 3 });
    await fleet.inSync();

    await node.reload({ rules: "http-request deny" });
    await scope.waitFor(async () => (await node.entry("fleet/hits", "127.0.0.1"))?.data, {
      http_req_cnt: 3,
      http_req_rate: 3,
    });
    await scope.waitFor(() => node.send(1), { 403: 1 });
    await expect(node.reload({ rules: "nonsense" })).rejects.toThrow(/unknown keyword 'nonsense'/);

    await node.restart({ rules });
    expect(await node.table("fleet/hits")).toEqual([]);
    await scope.close();
    await expect(node.request()).rejects.toThrow(/ECONNREFUSED/);
  },
);

test.concurrent("a link holds updates back while it is stalled or cut", async ({ scope }) => {
  const options = { nodes: 2, stickd: [], mesh: true, link: { delayMs: 2 }, tables, rules };
  const fleet = await startFleet(scope, options);
  const [a, b] = fleet.nodes;
  const counts = () => fleet.values("fleet/hits", "127.0.0.2", "http_req_cnt");
  await fleet.inSync();

  // Either node may have dialled.
  const faults = [
    () => (a.link.stall("up"), b.link.stall("down")),
    () => (a.link.cut(), b.link.cut()),
  ];
  await a.request({ from: "127.0.0.2" });
  for (const [index, fault] of faults.entries()) {
    await scope.waitFor(counts, [index + 1, index + 1]);
    fault();
    await a.request({ from: "127.0.0.2" });
    await scope.holds(counts, [index + 2, index + 1], 300);
    await fleet.each((node) => node.link.heal());
  }
  await scope.waitFor(counts, [3, 3]);
});

test.concurrent("a failure shows the last value and the logs", async ({ scope }) => {
  const node = await Haproxy.create(scope, "lb1");
  await expect(node.start({ rules: "nonsense" })).rejects.toThrow(/lb1 exited.*'nonsense'/s);
  await expect(scope.waitFor(() => 41, 42, 100)).rejects.toThrow(/Last value: 41\n--- lb1/);
  await expect(scope.holds(() => 41, 42, 100)).rejects.toThrow(/Did not hold/);
});
