// Every key type and every data type makes the round trip through HAProxy 3.2 and stickd.
import { expect } from "vitest";
import { Haproxy, HOST, startFleet, test } from "../support/index.js";

const pair = (name: string, definition: string) => `
  table ${name}.local size 1k expire 10m ${definition}
  table ${name}.clust size 1k expire 10m ${definition} recv-only`;

test.concurrent("all 5 key types are summed", async ({ scope }) => {
  const keyTypes = [
    { name: "integer", type: "integer", sample: "int(4000000000)", key: "4000000000" },
    { name: "ip", type: "ip", sample: "ipv4(192.0.2.1)", key: "192.0.2.1" },
    { name: "ipv6", type: "ipv6", sample: "ipv6(2001:db8::1)", key: "2001:db8::1" },
    { name: "string", type: "string len 12", sample: "str(/a/long/path/cut)", key: "/a/long/path" },
    { name: "binary", type: "binary len 4", sample: "bin(00FF80)", key: "00FF8000" },
  ];
  const fleet = await startFleet(scope, {
    nodes: ["3.2", "3.2"],
    global: "tune.stick-counters 5",
    tables: keyTypes
      .map(({ name, type }) => pair(name, `type ${type} store http_req_cnt`))
      .join(""),
    rules: keyTypes
      .map(
        ({ name, sample }, sc) => `http-request track-sc${sc} ${sample} table fleet/${name}.local`,
      )
      .join("\n"),
  });
  await fleet.each((node, index) => node.send(index + 2));
  for (const { name, key } of keyTypes) {
    expect(await fleet.values(`fleet/${name}.local`, key, "http_req_cnt")).toEqual([2, 3]);
  }
  for (const { name, key } of keyTypes) {
    await scope.waitFor(() => fleet.values(`fleet/${name}.clust`, key, "http_req_cnt"), [5, 5]);
  }
});

const EVENTS = [
  "conn",
  "sess",
  "http_req",
  "http_err",
  "http_fail",
  "bytes_in",
  "bytes_out",
  "glitch",
];
const COUNTERS = ["gpc0", "gpc1", "conn_cur", ...EVENTS.map((event) => `${event}_cnt`)];
const RATES = ["gpc0", "gpc1", ...EVENTS].map((event) => `${event}_rate`);

/** Another number for each field, so that two fields cannot be swapped unnoticed. */
const numbered = (fields: string[], factor: number) =>
  Object.fromEntries(fields.map((field, index) => [field, (index + 1) * factor]));

test.concurrent("all 24 plain data types are summed or carried", async ({ scope }) => {
  const origin = await Haproxy.create(scope, "origin");
  await origin.start({ tables: "table unused type ip size 1" });
  const store = [...COUNTERS, ...RATES.map((rate) => `${rate}(1h)`), "gpt0,server_id,server_key"];
  const fleet = await startFleet(scope, {
    nodes: ["3.2", "3.2"],
    tables: pair("all", `type string store ${store.join(",")}`),
    rules: "use_backend app",
    sections: `backend app
      stick on str(k) table fleet/all.local
      server app1 ${HOST}:${origin.ports.http} id 77`,
  });
  const [a, b] = fleet.nodes;
  const summed = [...COUNTERS, ...RATES];
  await a.request();
  await a.set("fleet/all.local", "k", { ...numbered(summed, 1), gpt0: 9 });
  await b.set("fleet/all.local", "k", numbered(summed, 1_000));

  const expected = { ...numbered(summed, 1_001), gpt0: 9, server_id: 77, server_key: "app1" };
  expect(Object.keys(expected)).toHaveLength(24);
  for (const node of fleet.nodes) {
    await scope.waitFor(async () => (await node.entry("fleet/all.clust", "k"))?.data, expected);
  }
});

test.concurrent("the 3 array types are merged element by element", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: ["3.2", "3.2"],
    tables: pair("arrays", "type string store gpt(3),gpc(100),gpc_rate(2,1h)"),
  });
  const [a, b] = fleet.nodes;
  const table = "fleet/arrays.local";
  await a.set(table, "k", { "gpt[0]": 5, "gpc[0]": 1, "gpc[99]": 2, "gpc_rate[1]": 3 });
  await b.set(table, "k", { "gpt[2]": 6, "gpc[1]": 10, "gpc[99]": 20, "gpc_rate[1]": 30 });

  const nonZero = async (node: Haproxy) => {
    const entry = await node.entry("fleet/arrays.clust", "k");
    return Object.fromEntries(Object.entries(entry?.data ?? {}).filter(([, value]) => value !== 0));
  };
  const expected = { gpt0: 5, gpt2: 6, gpc0: 1, gpc1: 10, gpc99: 22, gpc1_rate: 33 };
  await scope.waitFor(() => fleet.each(nonZero), [expected, expected]);
});

test.concurrent("64-bit sums are exact, and 32-bit sums saturate", async ({ scope }) => {
  const fleet = await startFleet(scope, {
    nodes: ["3.2", "3.2"],
    tables: pair("wide", "type string store bytes_in_cnt,http_req_cnt"),
  });
  await fleet.each((node, index) =>
    node.set("fleet/wide.local", "k", {
      bytes_in_cnt: 2n ** 62n + BigInt(index),
      http_req_cnt: 3_000_000_000,
    }),
  );
  await scope.waitFor(async () => (await fleet.nodes[0].entry("fleet/wide.clust", "k"))?.data, {
    bytes_in_cnt: String(2n ** 63n + 1n),
    http_req_cnt: 2 ** 32 - 1,
  });
});
