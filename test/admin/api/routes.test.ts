// The routes, against real nodes.
import { expect } from "vitest";
import { startFleet, test, trio, type Scope } from "../../support/index.js";
import type { FleetOptions } from "../../support/fleet.js";
import { client, TOKEN, tokenFile } from "./client.js";

const BAN = { data: { gpt0: 1 } };
const STORE = "size 1k expire 10m store gpt0,http_req_cnt,bytes_in_cnt";

async function start(scope: Scope, spareKey: string, options: FleetOptions) {
  const stickd = { args: ["--api-token-file", await tokenFile(scope)] };
  const fleet = await startFleet(scope, { ...options, stickd });
  const api = client(fleet.stickd.ports.http);
  // A new node is pending until its own resync ends, which takes it 5 s. A clear of nothing tells.
  const applied = async () => (await api("DELETE", spareKey)).body.applied?.length;
  await scope.waitFor(applied, fleet.nodes.length);
  return { fleet, api };
}

test.concurrent("a ban makes every node deny the client until it is deleted", async ({ scope }) => {
  const { fleet, api } = await start(scope, "/v1/tables/bans/entries/192.0.2.1", {
    nodes: trio("3.2"),
    tables: ["bans", "users.local", "users.clust"]
      .map((name) => `table ${name} type ip ${STORE}`)
      .join("\n"),
    rules: `
      http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
      http-request deny if { src,table_gpt0(fleet/users.clust) gt 0 }
      http-request track-sc0 src table fleet/users.local`,
  });
  const statuses = (from = "127.0.0.1") =>
    fleet.each(async (node) => (await node.request({ from })).status);
  const everywhere = { stored: true, applied: ["lb1", "lb2", "lb3"], pending: [] };

  for (const table of ["bans", "users.clust"]) {
    const path = `/v1/tables/${table}/entries/127.0.0.1`;
    expect(await statuses()).toEqual([200, 200, 200]);
    expect((await api("PUT", path, { ...BAN, ttlMs: 60_000 })).body).toEqual({
      ...everywhere,
      expireMs: 60_000,
    });
    expect(await statuses()).toEqual([403, 403, 403]);
    expect(await statuses("127.0.0.2")).toEqual([200, 200, 200]);
    expect((await api("GET", path)).body).toMatchObject({ key: "127.0.0.1", ...BAN });
    const removal = { removed: 1, tables: [`/${table}`] };
    expect((await api("DELETE", path)).body).toEqual({ ...everywhere, ...removal });
    expect((await api("GET", path)).code).toBe("NO_ENTRY");
    expect(await statuses()).toEqual([200, 200, 200]);
  }

  const total = async () =>
    (await api("GET", "/v1/tables/users.clust/entries/127.0.0.2")).body.data.http_req_cnt;
  await scope.waitFor(total, 6);
  expect((await api("GET", "/v1/info")).body.peers).toEqual({ known: 3, connected: 3, inSync: 3 });
  expect((await api("GET", "/v1/peers")).body.peers).toMatchObject(
    everywhere.applied.map((name) => ({ name, status: "ESTA", inSync: true })),
  );
  expect(await api("DELETE", "/v1/peers/lb3")).toMatchObject({ status: 409, code: "CONFLICT" });
  await fleet.nodes[2].kill();
  await scope.waitFor(async () => (await api("GET", "/v1/peers/lb3")).body.status, "NONE");
  expect((await api("PUT", "/v1/tables/bans/entries/127.0.0.3", BAN)).body.pending).toEqual([
    "lb3",
  ]);
  expect((await api("DELETE", "/v1/peers/lb3")).body).toEqual({ stored: true });
  await scope.waitFor(total, 4);
  expect((await api("GET", "/v1/peers/lb3")).code).toBe("NOT_FOUND");
});

test.concurrent("every listed table and key can be addressed", async ({ scope }) => {
  const { fleet, api } = await start(scope, "/v1/tables/words/entries/spare", {
    nodes: 1,
    tables: `table words type string len 32 ${STORE}
      table raw type binary len 4 ${STORE}
      table twin type ip ${STORE}`,
    sections: `backend twin\n  stick-table type integer peers fleet ${STORE}`,
  });
  const keys = [
    "",
    ".",
    "..",
    "a/b",
    "../x",
    "a+b",
    "a\\ b",
    "100%",
    "?all\\=true",
    "#",
    "\\xE9\\\\",
  ];
  for (const key of keys) {
    const put = await api("PUT", `/v1/tables/words/entry?${new URLSearchParams({ key })}`, BAN);
    expect(put.status, key).toBe(200);
  }
  const { entries } = (await api("GET", "/v1/tables/fleet%2Fwords/entries")).body;
  expect(entries.map(({ key }: { key: string }) => key).sort()).toEqual(keys.toSorted());
  // The node keeps the cleared spare key as an empty entry.
  const held = await fleet.nodes[0].table("fleet/words");
  expect(held.filter(({ data }) => data.gpt0 === 1)).toHaveLength(keys.length);
  for (const [done, key] of keys.entries()) {
    const path = `/v1/tables/%2Fwords/${key ? `entries/${encodeURIComponent(key)}` : "entry?key="}`;
    expect((await api("GET", path)).body.key).toBe(key);
    await api("DELETE", path);
    expect((await api("GET", "/v1/tables/words")).body.entries).toBe(keys.length - done - 1);
  }

  const data = { bytes_in_cnt: "9007199254740993" };
  await api("PUT", "/v1/tables/raw/entries/00ff2f00", { data });
  expect((await api("GET", "/v1/tables/raw/entries/00FF2F00")).body).toMatchObject({ data });

  expect((await api("GET", "/v1/tables/twin")).code).toBe("AMBIGUOUS");
  const { tables } = (await api("GET", "/v1/tables")).body;
  for (const [name, keyType] of [
    ["%2Ftwin", "ip"],
    ["backend:twin", "integer"],
  ]) {
    const { body } = await api("GET", `/v1/tables/${name}`);
    expect(body.keyType).toBe(keyType);
    expect(tables).toContainEqual(body);
  }
});

test.concurrent("entries are paged and filtered, and no mistake clears them", async ({ scope }) => {
  const { fleet, api } = await start(scope, "/v1/tables/t/entries/999", {
    nodes: 1,
    tables: `table t type integer ${STORE}`,
  });
  const all = Array.from({ length: 120 }, (_, key) => key);
  for (const key of all) await fleet.nodes[0].set("fleet/t", String(key), { gpt0: key });
  const path = "/v1/tables/t/entries";
  async function list(query: string): Promise<number[][]> {
    const pages = [];
    for (let cursor: string | undefined = ""; cursor !== undefined;) {
      const { entries, next } = (await api("GET", `${path}?${query}${cursor}`)).body;
      pages.push(entries.map(({ key }: { key: string }) => Number(key)));
      cursor = next && `&cursor=${next}`;
    }
    return pages;
  }
  await scope.waitFor(async () => (await list("")).map((page) => page.length), [100, 20]);
  expect((await list("limit=2&filter=gpt0:ge:7&filter=data.gpt0:lt:10")).flat().sort()).toEqual([
    7, 8, 9,
  ]);

  const mistakes: [method: string, path: string, code: string, says: string, body?: unknown][] = [
    ["DELETE", path, "BAD_REQUEST", "all=true"],
    ["DELETE", `${path}?all=false`, "BAD_REQUEST", "all=true"],
    ["DELETE", `${path}?key=1`, "BAD_REQUEST", "key"],
    ["DELETE", `${path}?all=true&key=1`, "BAD_REQUEST", "key"],
    ["DELETE", `${path}?all=true&filter=gpt0:eq:1`, "BAD_REQUEST", "filter"],
    ["DELETE", `${path}?all=true`, "BAD_REQUEST", "no body", { key: "1" }],
    ["DELETE", `${path}/?all=true`, "NO_ROUTE", "empty key"],
    ["DELETE", `${path}/.?all=true`, "BAD_REQUEST", "all"],
    ["DELETE", `${path}/1/..`, "NO_ROUTE", "%2F"],
    ["DELETE", `${path}/one`, "BAD_REQUEST", "32-bit integer"],
    ["DELETE", `${path}/%E9`, "BAD_REQUEST", "%5CxE9"],
    ["DELETE", "/v1/tables/t", "METHOD_NOT_ALLOWED", "GET, HEAD"],
    ["DELETE", "/v1/tables/t/entry", "BAD_REQUEST", "query.key"],
    ["DELETE", "/v1/tables/t/entry?key=", "BAD_REQUEST", "32-bit integer"],
    ["DELETE", "/v1/tables/t/entry?key=1&key=2", "BAD_REQUEST", "more than once"],
    ["GET", "/v1/tables/u/entries", "NOT_FOUND", "known: /t"],
    ["GET", `${path}?limit=1001`, "BAD_REQUEST", "1000"],
    ["GET", `${path}?limit=0`, "BAD_REQUEST", "query.limit"],
    ["GET", `${path}?cursor=x`, "BAD_REQUEST", "query.cursor"],
    ["GET", `${path}?filter=gpt0`, "BAD_REQUEST", "FIELD:OP:VALUE"],
    ["GET", `${path}?filter=gpc1:gt:0`, "BAD_REQUEST", "does not store gpc1"],
    ["PUT", `${path}/500`, "BAD_REQUEST", "such as"],
    ["PUT", `${path}/500`, "BAD_REQUEST", "not JSON", "gpt0=1"],
    ["PUT", `${path}/500`, "BAD_REQUEST", "ttl", { ...BAN, ttl: "1m" }],
    ["PUT", `${path}/500`, "BAD_REQUEST", "no field", { data: {} }],
    ["PUT", `${path}/500`, "BAD_REQUEST", "0 to 4294967295", { data: { gpt0: -1 } }],
    ["PUT", `${path}/500`, "BAD_REQUEST", "2^53", '{"data":{"bytes_in_cnt":9007199254740993}}'],
    ["PUT", `${path}/500`, "BODY_TOO_LARGE", "65536", JSON.stringify(BAN).padEnd(65_537)],
  ];
  for (const [method, url, code, says, body] of mistakes) {
    const { error } = (await api(method, url, body)).body;
    expect(error, `${method} ${url}`).toEqual({ code, message: expect.stringContaining(says) });
  }
  const chunked = client(fleet.stickd.ports.http, {
    authorization: `Bearer ${TOKEN}`,
    "transfer-encoding": "chunked",
  });
  expect((await chunked("PUT", `${path}/500`, JSON.stringify(BAN).padEnd(300_000))).status).toBe(
    413,
  );
  expect((await fleet.stickd.get("/metrics")).body).toContain('{code="ADMIN_LIMIT_REACHED"} 2');
  expect((await chunked("PUT", `${path}/1`, JSON.stringify(BAN).padEnd(65_536))).status).toBe(200);
  expect((await list("limit=1000"))[0].sort((a, b) => a - b)).toEqual(all);

  expect((await api("DELETE", `${path}?all=true`)).body.applied).toEqual(["lb1"]);
  expect(await list("")).toEqual([[]]);
  expect((await fleet.nodes[0].value("fleet/t", "7", "gpt0")) ?? 0).toBe(0);
});
