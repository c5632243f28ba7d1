// `export` and `import`, with real nodes.
import { writeFile } from "node:fs/promises";
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { runStickd } from "../cli/run.js";
import { HOST, startFleet, Stickd, test, trio, VERSIONS, type Scope } from "../support/index.js";

const STORE = "store gpt0,http_req_cnt,http_req_rate(1h),bytes_in_cnt,conn_cur";
const CONFIG = {
  tables: `
    table t.local type string len 16 size 100k expire 1h ${STORE}
    table t.clust type string len 16 size 100k expire 1h ${STORE}
    table bans type ip size 1k store gpt0
    table bin type binary len 4 size 1k expire 1h store gpt(2),gpc(2),gpc_rate(2,1h)`,
  rules: `
    http-request track-sc0 path,bytes(1),url_dec table fleet/t.local
    http-request track-sc1 bin(00ff) table fleet/bin
    http-request sc-inc-gpc(1,1)`,
};
const BIG = 2n ** 63n + 1n;

const run = (stickd: Stickd, ...args: string[]) =>
  runStickd([...args, "--data-dir", stickd.dataDir]);

async function exported(stickd: Stickd, ...args: string[]) {
  const { exit, stdout, stderr } = await run(stickd, "export", ...args);
  expect({ exit, stderr }).toEqual({ exit: 0, stderr: "" });
  return stdout;
}

async function load(scope: Scope, stickd: Stickd, text: string | Buffer, ...args: string[]) {
  const file = `${await scope.tempDir()}/input`;
  await writeFile(file, text);
  return run(stickd, "import", file, ...args);
}

async function emptyStickd(scope: Scope, args: string[] = []) {
  const stickd = await Stickd.create(scope, { args });
  await stickd.start();
  return stickd;
}

const parsed = (text: string) =>
  text
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));

test.concurrent(
  "an export goes into an empty stickd unchanged, and to the nodes",
  async ({ scope }) => {
    const fleet = await startFleet(scope, { nodes: trio("2.6"), ...CONFIG });
    const [lb1, lb2] = fleet.nodes;
    await fleet.inSync();
    await fleet.each((node, index) => node.send(index + 1, { path: "/k" }));
    for (const path of ["/", "/%FF%20%1B"]) await lb1.request({ path });
    await lb2.set("fleet/t.local", "big", { bytes_in_cnt: 2n ** 63n - 1n, gpt0: 7 });
    await lb1.set("fleet/bans", "192.0.2.1", { gpt0: 1 });
    await scope.waitFor(() => fleet.values("fleet/bans", "192.0.2.1", "gpt0"), [1, 1, 1]);
    await scope.waitFor(() => fleet.values("fleet/t.clust", "big", "gpt0"), [7, 7, 7]);
    await scope.waitFor(() => fleet.values("fleet/t.clust", "k", "http_req_cnt"), [6, 6, 6]);
    await run(fleet.stickd, "set", "table", "t.clust", "key", "big", "data.bytes_in_cnt", "2");
    await fleet.each((node) => node.kill());

    const backup = await exported(fleet.stickd);
    const sums = parsed(backup).filter(({ type }) => type === "sum");
    expect(sums.map(({ key }) => key).sort()).toEqual(["", "\\xFF\\ \\e", "big", "k"]);
    expect(sums.find(({ key }) => key === "big").tags).toMatchObject([{ setBy: "lb2" }]);
    const copy = await emptyStickd(scope);
    expect((await load(scope, copy, backup)).stdout).toBe("imported 6 entries\n");
    expect(await exported(copy)).toBe(backup);
    expect(parsed(await exported(copy, "bans")).filter(({ key }) => key)).toMatchObject([
      { key: "192.0.2.1", endsAt: null, setBy: "lb1", data: { gpt0: 1 } },
    ]);
    await copy.kill();
    await copy.start();
    const timeless = (text: string) =>
      text
        .replace(/At":\d+/g, "")
        .split("\n")
        .sort();
    expect(timeless(await exported(copy))).toEqual(timeless(backup));

    const fresh = await startFleet(scope, { nodes: trio("3.0"), ...CONFIG });
    await fresh.inSync();
    expect((await load(scope, fresh.stickd, backup)).exit).toBe(0);
    await scope.waitFor(() => fresh.values("fleet/t.local", "k", "http_req_rate"), [1, 2, 3]);
    await scope.waitFor(() => fresh.values("fleet/bans", "192.0.2.1", "gpt0"), [1, 1, 1]);
    await scope.waitFor(() => fresh.values("fleet/t.clust", "big", "gpt0"), [7, 7, 7]);
    await scope.waitFor(
      () => fresh.nodes[0].value("fleet/t.clust", "big", "bytes_in_cnt"),
      `${BIG}`,
    );
    await fresh.nodes[0].request({ path: "/k" });
    await scope.waitFor(() => fresh.values("fleet/t.clust", "k", "http_req_cnt"), [7, 7, 7]);
  },
);

test.concurrent.for(VERSIONS)("reads show table of HAProxy %s", async (version, { scope }) => {
  const old = await startFleet(scope, { nodes: [version], stickd: [], ...CONFIG });
  const [source] = old.nodes;
  for (const path of ["/k", "/k", "/k", "/", "/a%20b%3D"]) await source.request({ path });
  await source.set("fleet/t.local", "k", { gpt0: 5 });
  await source.set("fleet/bans", "192.0.2.1", { gpt0: 1 });
  let saved = "";
  for (const name of ["t.local", "t.clust", "bans", "bin"])
    saved += await source.command(`show table fleet/${name}`);

  const fleet = await startFleet(scope, { nodes: [version, version], ...CONFIG });
  await fleet.inSync();
  await fleet.nodes[0].request({ path: "/k" });
  expect((await load(scope, fleet.stickd, saved)).stderr).toMatch(/line 1: .*--peer/);
  const windows = Buffer.from(`\ufeff${saved.replaceAll("\n", "\r\n")}`, "utf16le");
  expect(await load(scope, fleet.stickd, windows, "--peer", "lb1", "--age", "10m")).toMatchObject({
    stdout: "imported 5 entries\n",
    stderr: expect.stringContaining("/t.clust is left out"),
  });
  await scope.waitFor(() => fleet.values("fleet/t.local", "k", "http_req_cnt"), [3, undefined]);
  await scope.waitFor(() => fleet.values("fleet/t.clust", "k", "gpt0"), [5, 5]);
  await scope.waitFor(() => fleet.values("fleet/t.clust", "a\\ b\\=", "http_req_rate"), [1, 1]);
  await scope.waitFor(() => fleet.values("fleet/bans", "192.0.2.1", "gpt0"), [1, 1]);
  await scope.waitFor(() => fleet.values("fleet/bin", "00FF0000", "gpc1"), [5, 5]);
  const { expireMs } = (await fleet.nodes[1].entry("fleet/t.clust", ""))!;
  expect(expireMs).toBeGreaterThan(45 * 60_000);
  expect(expireMs).toBeLessThanOrEqual(50 * 60_000 + 1000);
});

const SHAPE = { keyType: "string", keySize: 17, store: ["http_req_cnt"] };
const sum = (key: string, endsAt: number, count: unknown = 1000) => ({
  type: "sum",
  table: "/t",
  key,
  parts: [{ peer: "lb1", endsAt, data: { http_req_cnt: count } }],
});
const file = (entries: object[], tables: object[] = []) =>
  [
    { type: "export", version: 1 },
    { type: "node", name: "lb1", tables },
    { type: "table", table: "/t", kind: "summed", name: "/t", ...SHAPE },
    ...entries,
    { type: "end" },
  ]
    .map((line) => `${JSON.stringify(line)}\n`)
    .join("");
const many = (count: number) =>
  Array.from({ length: count }, (_, index) => sum(`k${index}`, Date.now() + 600_000));

test.concurrent("a busy node does not undo its imported part", async ({ scope }) => {
  const fleet = await startFleet(scope, { nodes: 1, ...CONFIG });
  const [node] = fleet.nodes;
  await fleet.inSync();
  let result;
  const done = load(scope, fleet.stickd, file(many(20_000))).then((own) => (result = own));
  while (!result) await node.request({ path: "/k0" });
  expect((await done).stdout).toBe("imported 20,000 entries\n");
  const count = async (key: string) =>
    Number(/req_cnt=(\d+)/.exec(await node.command(`show table fleet/t.local key ${key}`))?.[1]);
  await scope.waitFor(() => count("k19999"), 1000);
  expect(await count("k0")).toBeGreaterThanOrEqual(1000);
});

test.concurrent("bad input is named and changes nothing", async ({ scope }) => {
  const stickd = await emptyStickd(scope, ["--max-entries", "10"]);
  const before = await exported(stickd);
  const soon = Date.now() + 600_000;
  const paired = { name: "/x", ...SHAPE, expireMs: 0, role: "cluster", storedAs: "/t" };
  for (const [text, reason] of [
    [file([...many(2000), sum("k", soon, -1)]), /line 2004: http_req_cnt takes 0 to 4294967295/],
    [file([sum("k".repeat(17), soon)]), /line 4: the key is longer/],
    [file(many(3)).replace('{"type":"end"}', ""), /cut short/],
    [file(many(3)).slice(0, -30), /line 6: not a complete JSON/],
    [file(many(3), [paired]), /\/x is cluster in the export and shared here/],
    ["# table: fleet/t, type: ip, size:1, used:0\n", /line 1: .*connect a node/],
    ["", /empty/],
  ] as const) {
    const { exit, stderr } = await load(scope, stickd, text);
    expect(stderr).toMatch(reason);
    expect(exit).toBe(1);
  }
  expect(await exported(stickd)).toBe(before);
  const { stdout } = await load(
    scope,
    stickd,
    file([sum("old", Date.now() - 1000), ...many(12)]),
    "--json",
  );
  expect(JSON.parse(stdout)).toEqual({ imported: 12, expired: 1, evicted: 2, stored: true });
});

test.concurrent("keeps a plain table local, and a server's ID with its name", async ({ scope }) => {
  const store = "type string len 16 size 1k expire 1h store server_id,server_key";
  const config = {
    tables: `table s ${store}\n  table s.agg ${store}`,
    rules: "http-request return status 200",
  };
  const fleet = await startFleet(scope, { nodes: 2, ...config });
  await fleet.inSync();
  const saved = `# table: fleet/s, type: string, size:1024, used:2
0x1: key=a use=0 exp=600000 server_id=2 server_key=green
0x2: key=b use=0 exp=600000 server_id=0 server_key=-
`;
  expect((await load(scope, fleet.stickd, saved, "--peer", "lb2")).exit).toBe(0);
  await scope.waitFor(() => fleet.values("fleet/s.agg", "a", "server_key"), ["green", "green"]);
  await scope.waitFor(() => fleet.values("fleet/s", "a", "server_id"), [undefined, 2]);
  const backup = await exported(fleet.stickd, "s.agg");
  expect(parsed(backup).find(({ key }) => key === "a").tags).toMatchObject([
    { data: { server_id: 2, server_key: "green" }, setBy: "lb2" },
  ]);
  const copy = await emptyStickd(scope);
  await load(scope, copy, backup);
  expect(await exported(copy)).toBe(backup);
});

test.concurrent("dumps of stickd's own and of scaled rates, and one ban", async ({ scope }) => {
  const tables = `${CONFIG.tables}
    table bytes type ip size 1k expire 1h store bytes_out_rate(1h) brates-factor 1024`;
  const rules = `http-request track-sc2 src table fleet/bans
    http-request deny if { sc_get_gpt0(2) gt 0 }
    http-request return status 200`;
  const cfg = `${await scope.tempDir()}/haproxy.cfg`;
  const peers = ["lb1", "lb2", "stickd"].map((name) => `peer ${name} /${name}`).join("\n");
  await writeFile(cfg, `global\nlocalpeer lb1\npeers fleet\n${peers}${tables}\n`);
  const args = ["--haproxy-cfg", cfg];
  const fleet = await startFleet(scope, { nodes: ["3.2", "3.4"], stickd: { args }, tables, rules });
  const { stickd, nodes } = fleet;
  await fleet.inSync();
  const { say } = operatorOf(stickd);
  const statuses = () => fleet.each(async (node) => (await node.request({ path: "/k" })).status);

  await nodes[0].set("fleet/t.local", "idle", { http_req_cnt: 5, gpt0: 7 });
  await scope.waitFor(() => fleet.values("fleet/t.clust", "idle", "gpt0"), [7, 7]);
  const received = async () => (await say("show peers")).match(/table=\/t\.local .*/g);
  // A node that has just started is read once more by itself, so a round can be spoilt.
  let mark = 0;
  await scope.waitFor(async () => {
    const before = await received();
    const ban = `# table: fleet/bans, type: ip, size:1024, used:1
0x1: key=${HOST} use=0 exp=0 gpt0=${++mark}\n`;
    let result;
    const done = load(scope, stickd, ban, "--peer", "lb1").then((own) => (result = own));
    while (!result) await statuses();
    expect((await done).stdout).toBe("imported 1 entry\n");
    await scope.waitFor(() => fleet.values("fleet/bans", HOST, "gpt0"), [mark, mark]);
    return before?.length === 2 && String(await received()) === String(before);
  }, true);
  expect(await statuses()).toEqual([403, 403]);

  const own = (await say("show table bans")) + (await say("show table t.clust key idle"));
  await say("clear table bans");
  await say("clear table t.clust");
  await scope.waitFor(statuses, [200, 200]);
  const bytes = `# table: fleet/bytes, type: ip, size:1024, used:1
0x1: key=192.0.2.1 use=0 exp=600000 bytes_out_rate(3600000)=1024000\n`;
  expect(await load(scope, stickd, own + bytes)).toMatchObject({
    stdout: "imported 3 entries\n",
    stderr: expect.stringContaining("/t.clust's counts are left out"),
  });
  await scope.waitFor(statuses, [403, 403]);
  await scope.waitFor(() => fleet.values("fleet/t.clust", "idle", "gpt0"), [7, 7]);
  await scope.waitFor(
    () => fleet.values("fleet/bytes", "192.0.2.1", "bytes_out_rate"),
    [1_024_000, 1_024_000],
  );
});
