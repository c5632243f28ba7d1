// stickd.stats and its two recipes, on every version of HAProxy.
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { commands } from "../support/docs.js";
import { HOST, startFleet, test, VERSIONS, type Haproxy } from "../support/index.js";
import { Reader, recipe } from "./reader.js";

const CHECK = ["check", "-f", "haproxy.cfg"];

/** Adds a path at which a rule answers with the value of the query's key. */
function withProbe(file: string): string {
  const rule = `http-request return status 200 content-type text/plain lf-string %[query,table_gpt0(fleet/stickd.stats)] if { path /stats }`;
  return file.replace("frontend web\n", `$&    ${rule}\n`);
}

const readStat = async (node: Haproxy, key: string) =>
  Number((await node.request({ path: `/stats?${key}` })).body);

test.concurrent("clients per server", async ({ scope }) => {
  const { text, file } = recipe("Clients per server");
  const own = withProbe(file.replaceAll("ge 100", "ge 2"));
  const reader = await Reader.start(scope, own, VERSIONS);
  const { fleet } = reader;
  const checked = reader.command(CHECK);
  const counted = (...counts: number[]) =>
    scope.waitFor(
      () =>
        fleet.each((node) =>
          Promise.all([1, 2].map((n) => readStat(node, `sticky/server/app${n}`))),
        ),
      fleet.all(counts),
    );
  const answer = async (node: Haproxy, client: number) => {
    const { status, body } = await node.request({ from: `127.0.0.${client}` });
    return status === 200 ? body : status;
  };
  const answers = (client: number) => fleet.each((node) => answer(node, client));

  for (const [at, node] of fleet.nodes.entries()) {
    expect(await answer(node, at + 1)).toBe(at < 2 ? "app1" : "app2");
    await counted(Math.min(at + 1, 2), Math.max(at - 1, 0));
  }
  expect(await answers(5)).toEqual(fleet.all(503));
  expect([await answers(1), await answers(4)]).toEqual([fleet.all("app1"), fleet.all("app2")]);

  await reader.run(text);
  await counted(1, 2);
  // A server that is down has no room, or the client would be balanced to the full one.
  await fleet.each((node) => node.command("set server app/app1 state maint"));
  expect(await answers(5)).toEqual(fleet.all(503));
  await fleet.each((node) => node.command("set server app/app1 state ready"));
  await scope.waitFor(() => answer(fleet.nodes[0], 5), "app1");
  await counted(2, 2);
  // Its cleared entry may linger, with zeros.
  expect(await answers(1)).toEqual(fleet.all(503));
  await checked;
});

test.concurrent("a place comes free when an assignment expires", async ({ scope }) => {
  const { file } = recipe("Clients per server");
  const own = withProbe(file.replaceAll("ge 100", "ge 1").replace("expire 30m", "expire 2s"));
  const { fleet } = await Reader.start(scope, own, VERSIONS);
  const [first, , , last] = fleet.nodes;
  const counts = (server: string) =>
    fleet.each((node) => readStat(node, `sticky/server/${server}`));
  const keepBusy = (...clients: number[]) =>
    Promise.all(clients.map((client) => first.request({ from: `127.0.0.${client}` })));
  await scope.waitFor(() => keepBusy(1).then(() => counts("app1")), fleet.all(1));
  await scope.waitFor(() => keepBusy(1, 2).then(() => counts("app2")), fleet.all(1));
  const newcomer = () => last.request({ from: "127.0.0.3" });
  expect((await newcomer()).status).toBe(503);
  await scope.waitFor(() => keepBusy(1).then(() => counts("app2")), fleet.all(0));
  expect((await newcomer()).body).toBe("app2");
});

test.concurrent(
  "a backend's table without expire is put right after a crash",
  async ({ scope }) => {
    const fleet = await startFleet(scope, {
      nodes: VERSIONS,
      tables: "table sticky type ip size 1k expire 1h store server_id,server_key",
      rules:
        "http-request return status 200 content-type text/plain lf-string %[query,table_gpt0(stickd.stats)]",
      sections: "backend stickd.stats\n  stick-table type string size 1k store gpt0 peers fleet",
    });
    const { stickd } = fleet;
    const counts = (server: string) =>
      fleet.each((node) => readStat(node, `sticky/server/${server}`));
    await scope.waitFor(async () => {
      await operatorOf(stickd).say(
        `set table sticky key ${HOST} data.server_id 1 data.server_key a`,
      );
      return counts("a");
    }, fleet.all(1));
    await fleet.inSync();
    await stickd.kill();
    expect(await counts("a")).toEqual(fleet.all(1));
    await fleet.each(async (node) => {
      await node.set("stickd.stats", "sticky/server/a", { gpt0: 5 });
      await node.set("stickd.stats", "sticky/server/gone", { gpt0: 5 });
    });
    // stickd dials, since the nodes would wait 5 s.
    await stickd.start(
      fleet.nodes.flatMap(({ name, ports }) => ["--peer", `${name}=${HOST}:${ports.peer}`]),
    );
    await scope.waitFor(
      () => Promise.all([counts("a"), counts("gone")]),
      [fleet.all(1), fleet.all(0)],
    );
    await fleet.inSync();
    await fleet.each((node, at) => (at % 2 === 0 ? node.restart() : node.reload()));
    await scope.waitFor(() => counts("a"), fleet.all(1));
  },
);
