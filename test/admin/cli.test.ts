// The commands as a user types them, against a running stickd and a real node.
import { join } from "node:path";
import { expect } from "vitest";
import { runProgram, runStickd } from "../cli/run.js";
import { spawnChild } from "../support/child.js";
import { startFleet, Stickd, STICKD_MAIN, test, type Scope } from "../support/index.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import { operatorOf } from "./operator.js";

const TABLES = `
  table words type string len 40 size 1k expire 10m store gpt(3),bytes_in_cnt,http_req_rate(1m)
  table blobs type binary len 4 size 1k store gpt0,server_key
  table hits.local type integer size 1k expire 10m store http_req_cnt,conn_cur
  table hits.clust type integer size 1k expire 1m store http_req_cnt`;

async function start(scope: Scope) {
  const sections = "backend blobs\n stick-table type ip size 1k store gpt0 peers fleet";
  const fleet = await startFleet(scope, { nodes: 1, tables: TABLES, sections });
  const operator = operatorOf(fleet.stickd);
  await scope.waitFor(async () => (await operator.say("show peers")).includes("in_sync=true"));
  return { node: fleet.nodes[0], stickd: fleet.stickd, ...operator };
}

const keysOf = ({ entries }: { entries: { key: string }[] }) => entries.map(({ key }) => key);

test.concurrent("every key and field that is printed can be typed back", async ({ scope }) => {
  const { node, json, run, say } = await start(scope);
  const keys = ["", "--", "--json", "-h", "\\e[31m\\xFF\\n", "a\\ b\\=\\\\", "key"];
  for (const key of keys)
    await say(`set table words key=${key} data.gpt[2] 7 data.bytes_in_cnt 9007199254740993`);
  const listing = await json("show table words");
  expect(keysOf(listing).sort()).toEqual(keys);
  const data = {
    http_req_rate: 0,
    bytes_in_cnt: "9007199254740993",
    "gpt[0]": 0,
    "gpt[1]": 0,
    "gpt[2]": 7,
  };
  expect(listing.entries[0].data).toEqual(data);
  expect(await node.table("fleet/words")).toHaveLength(keys.length);
  for (const [field, value] of Object.entries(data)) {
    expect(await say(`show table words data.${field} eq ${value}`)).toContain("key=-h ");
    expect(await say(`show table words data.${field} ne ${value}`)).not.toContain("key=");
  }
  for (const key of keys) {
    expect(keysOf(await json("show table words key", key))).toEqual([key]);
    await say(`clear table words key=${key}`);
  }
  expect((await run("show", "table", "words")).stdout.trim().split("\n")).toHaveLength(1);

  await json("set table fleet/blobs key 00ff data.gpt0 1 data.server_key web\\x201");
  const blob = { key: "00FF0000", expireMs: 0, data: { gpt0: 1, server_key: "web\\ 1" } };
  expect((await json("show table /blobs data.server_key eq", "web\\ 1")).entries).toEqual([blob]);
  await json("set table hits.clust key -1 data.http_req_cnt 1");
  expect(keysOf(await json("show table hits.local key 4294967295"))).toEqual(["4294967295"]);
});

test.concurrent("show, top and watch report what the node counted", async ({ scope }) => {
  const { node, stickd, json, run } = await start(scope);
  let watched = "";
  const args = [
    STICKD_MAIN,
    ..."watch hits.clust data.http_req_cnt ge 20 --json --data-dir".split(" "),
    stickd.dataDir,
  ];
  const watcher = spawnChild(process.execPath, args, (text) => (watched += text));
  scope.defer(() => watcher.kill());
  await scope.waitFor(() => watched, "watching /hits.clust\n");
  for (const key of [1, 3, 2])
    await node.set("fleet/hits.local", String(key), { http_req_cnt: 10 * key });
  const changes = () =>
    watched
      .split("\n")
      .slice(1, -1)
      .map((line) => JSON.parse(line).key);
  await scope.waitFor(changes, ["3", "2"]);

  expect(keysOf(await json("top hits.clust -n 2"))).toEqual(["3", "2"]);
  expect(
    keysOf(await json("show table hits.clust data.http_req_cnt gt 10 data.http_req_cnt lt 30")),
  ).toEqual(["2"]);
  expect((await run("top", "hits.clust")).stdout).toMatch(/^KEY\tEXPIRE\t.*\n3\t\w+\t.*30/);
  expect(await json("show info")).toMatchObject({
    pid: stickd.pid,
    entries: 3,
    peers: { inSync: 1 },
  });
  const [peer] = (await json("show peers")).peers;
  expect(peer).toMatchObject({
    name: "lb1",
    status: "ESTA",
    direction: "in",
    tls: false,
    resync: "finished",
  });
  expect(peer.tables.slice(1, 3)).toMatchObject([
    {
      name: "/hits.clust",
      role: "cluster",
      updatesOut: 3,
      unsent: 0,
      mismatches: [{ code: "CLUSTER_EXPIRE_SHORT" }],
    },
    { name: "/hits.local", role: "local", updatesOut: 0 },
  ]);
  // Lessons repeat the entries.
  expect(peer.tables[2].updatesIn).toBeGreaterThanOrEqual(3);
  expect((await run("show", "peers")).stdout).toContain(
    "lb1 /hits.clust: cluster table expires sooner",
  );

  expect(await stickd.stop()).toBe(0);
  expect(await watcher.exited).toBe(1);
  expect(watched).toContain("stopped answering");
});

test.concurrent("a bad command names its fault and changes nothing", async ({ scope }) => {
  const { run, json } = await start(scope);
  for (const [words, exit, message] of [
    ["show table nope", 1, "no table nope (known: /blobs,"],
    ["show table blobs", 2, "could be any of: /blobs, backend:blobs"],
    ["show table words data.gpc0 gt 1", 2, "does not store gpc0"],
    ["set table hits.local key x data.http_req_cnt 1", 2, "a 32-bit integer"],
    ["set table words key k data.gpt[0] 1 data.gpt[1] 4294967296", 2, "takes 0 to 4294967295"],
    ["set table words key k data.gpt[0] 1 --ttl 10", 2, "such as 90s"],
    ["clear table words k", 2, 'expected key, not "k"'],
    ["forget peer lb9", 1, "no peer lb9"],
  ] as const) {
    expect(await run(...words.split(" "))).toEqual({
      exit,
      stdout: "",
      stderr: expect.stringContaining(message),
    });
  }
  expect(await json("show info")).toMatchObject({ entries: 0 });
});

test.concurrent("with no stickd running, it says where it looked", async ({ scope }) => {
  const folder = await scope.tempDir();
  const said = (source: string) => ({
    exit: 1,
    stdout: "",
    stderr: expect.stringContaining(`no stickd is running at ${folder}/admin.sock (${source})`),
  });
  const withEnv = (variable: string) =>
    runProgram("env", [`${variable}=${folder}`, process.execPath, STICKD_MAIN, "show", "peers"]);
  expect(await runStickd(["show", "info", "--socket", join(folder, "admin.sock")])).toEqual(
    said("from --socket"),
  );
  expect(await withEnv("STICKD_DATA_DIR")).toEqual(said("from STICKD_DATA_DIR"));
  expect(await withEnv("STATE_DIRECTORY")).toEqual(said("the default"));
  expect(await runStickd(["show", "pears", "--data-dir", folder])).toMatchObject({ exit: 2 });
});

test.concurrent(
  "a long listing is one JSON document, and ends quietly on a closed pipe",
  async ({ scope }) => {
    const stickd = await Stickd.create(scope);
    await stickd.start();
    const tables = [table("/big", "integer", 4, "http_req_cnt")];
    const peer = await ScriptedPeer.connect(scope, stickd.ports.peer, { tables });
    await peer.send("/big", 12_000, (entry) => (entry.values[0] = 1));
    await peer.allAcked();
    expect(new Set(keysOf(await operatorOf(stickd).json("show table big"))).size).toBe(12_000);
    const script = 'set -o pipefail; "$@" | head -n 1';
    const command = [
      process.execPath,
      STICKD_MAIN,
      "show",
      "table",
      "big",
      "--data-dir",
      stickd.dataDir,
    ];
    expect(await runProgram("bash", ["-c", script, "bash", ...command])).toEqual({
      exit: 0,
      stdout: "KEY\tEXPIRE\thttp_req_cnt\n",
      stderr: "",
    });
  },
);
