// Finding, banning and unblocking clients, by every way in, as a real node's rules see it.
import { appendFile, readdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { parseRequest } from "../../src/admin/socket/grammar.js";
import { runProgram } from "../cli/run.js";
import { startFleet, test, type Scope } from "../support/index.js";
import { client, tokenFile } from "./api/client.js";
import { operatorOf } from "./operator.js";

const RATE = "type ip size 1k expire 1m store http_req_rate(1m)";
const TABLES = `
  table bans type ip size 200k expire 1h store gpt0
  table rate.local ${RATE}
  table rate.clust ${RATE}
  table ids type integer size 1k expire 1h store gpt0
  table notes type string len 32 size 1k expire 1h store gpt0
  table tokens type string len 32 size 1k expire 1h store gpt0`;
const RULES = `
  http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
  http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) ge 3 }
  http-request track-sc0 src table fleet/rate.local`;

async function start(scope: Scope, config = "") {
  const folder = await scope.tempDir();
  const file = async (name: string, text: string) => {
    await writeFile(join(folder, name), text);
    return join(folder, name);
  };
  const args = ["--api-token-file", await tokenFile(scope)];
  if (config) args.push("--config", await file("stickd.yaml", config));
  const fleet = await startFleet(scope, {
    nodes: 1,
    tables: TABLES,
    rules: RULES,
    stickd: { args },
  });
  const { stickd, nodes } = fleet;
  const operator = operatorOf(stickd);
  await scope.waitFor(async () => (await operator.say("show peers lb1")).includes("in_sync=true"));
  const status = async (from: string) => (await nodes[0].request({ from })).status;
  return { ...operator, stickd, node: nodes[0], api: client(stickd.ports.http), status, file };
}

test.concurrent(
  "a blocked client is found and let in, whichever table blocks it",
  async ({ scope }) => {
    const { run, json, say, api, status, stickd, file } = await start(scope);
    const key = "127.0.0.7";
    await scope.waitFor(() => status(key), 429);
    expect((await run("clear", "table", "bans", "key", key)).stdout).toMatch(
      /^removed nothing: the key was not there\nit is in \/rate.clust: "stickd clear key"/,
    );
    const ban = `set table bans key ::ffff:${key} data.gpt0 1 --ttl 1d --reason`.split(" ");
    expect(await run(...ban, "scraper, née 12")).toMatchObject({
      exit: 0,
      stderr: expect.stringContaining("/bans has expire 1h, so the ttl of 1d is cut"),
    });
    await scope.waitFor(() => status(key), 403);
    expect((await run("show", "key", key)).stdout).toMatch(
      /^table \/bans\n.*reason: scraper, née 12 \(cli, .*table \/rate.clust\n.*\nlb1\t/s,
    );
    expect((await api("GET", `/v1/keys/${key}`)).body).toMatchObject({
      tables: [{ entry: { reason: { text: "scraper, née 12" } } }, { table: "/rate.clust" }],
      searched: ["/bans", "/notes", "/rate.clust", "/tokens"],
    });
    expect(await json("clear key", key)).toMatchObject({
      removed: 2,
      tables: ["/bans", "/rate.clust"],
    });
    await scope.waitFor(() => status(key), 200);
    expect((await api("DELETE", "/v1/keys/192.0.2.9?reason=why+not")).body.removed).toBe(0);
    expect(await say("show key 192.0.2.0/24")).toContain("docs/recipes.md#ban-a-range");
    expect(await say("show tables")).toBe(await say("show table"));
    expect(await say("show peers lb\x1b")).toContain("no peer lb\\e is known");
    expect((await run("show", "--\x1b[2J")).stderr).toContain("'--\\e[2J'");

    await say("set table ids keys data.gpt0 1 <<\n1\n2\n3\n");
    await api("POST", "/v1/tables/ids/set", { keys: ["4", "5", "5"], data: { gpt0: 2 } });
    expect(await say("clear table ids data.gpt0 eq 2")).toContain("removed=2 tables=/ids");
    expect(await say("clear table ids reason x key 1")).toContain("expected nothing more");
    expect(await say("clear table ids keys <<END\n1\n\n")).toContain("cut short");
    expect((await api("POST", "/v1/tables/ids/clear", {})).code).toBe("BAD_REQUEST");
    expect(
      (await api("POST", "/v1/tables/ids/clear", { keys: ["1", "x"] })).body.error.message,
    ).toContain('key 2 of the list: "x"');
    expect((await api("POST", "/v1/tables/ids/clear", { keys: ["1", "9"] })).body.removed).toBe(1);

    // `script` gives the command a terminal.
    const atTerminal = (answer: string, flag = "") =>
      runProgram("sh", [
        "-c",
        `echo ${answer} | script -qec "$0" /dev/null`,
        `'${process.execPath}' '${stickd.main}' clear table ids ${flag} --data-dir '${stickd.dataDir}'`,
      ]);
    expect(await atTerminal("n")).toMatchObject({
      exit: 1,
      stdout: expect.stringContaining("Remove 2 entries from /ids, on every node?"),
    });
    expect((await atTerminal("n", "--json")).stdout).toContain("nothing was cleared");
    expect((await atTerminal("y")).stdout).toContain("removed 2 entries from /ids");
    expect((await atTerminal("n", "--yes")).stdout).toContain("removed nothing");
    // A script that reads the JSON is not asked, though it was started on a terminal.
    expect((await atTerminal("n", `--json >'${await file("out", "")}'`)).exit).toBe(0);
  },
);

test.concurrent("an address as a log has it is not said to be absent", async ({ scope }) => {
  const { run, json, say } = await start(scope);
  await json("set table bans key 192.0.2.1/32 data.gpt0 1");
  for (const key of ["192.0.2.1:4711", " 192.0.2.1", "192.0.2.1\r", "[192.0.2.1]", "192.0.2.1,"]) {
    expect(await run("clear", "key", key)).toMatchObject({
      exit: 2,
      stderr: expect.stringContaining("write it as 192.0.2.1\n"),
    });
  }
  expect(await say("show key [::ffff:192.0.2.1]:80")).toContain("write it as ::ffff:192.0.2.1");
  expect(await say("show key ::ffff:192.0.2.1:4711")).toContain("write it as ::ffff:192.0.2.1");
  expect(await say("show key 192.0.2.999")).toContain("is not an address");
  await json("set table notes key 192.0.2.1:4711 data.gpt0 1");
  expect(await json("clear key 192.0.2.1:4711")).toMatchObject({ tables: ["/notes"] });
  expect(await json("clear key 192.0.2.1/32")).toMatchObject({ tables: ["/bans"] });
});

test.concurrent("a list of 100,000 is loaded whole or not at all", async ({ scope }) => {
  const { run, json, say, status, file, node } = await start(scope);
  const keys = Array.from(
    { length: 100_000 },
    (_, n) => `127.${1 + (n >> 16)}.${(n >> 8) & 255}.${n & 255}`,
  );
  const last = keys[keys.length - 1];
  await node.send(2);
  const bad = await file("bad.txt", `${last}\n127.0.0.0/8\n`);
  expect(await run("set", "table", "bans", "--keys", bad, "data.gpt0", "1")).toMatchObject({
    exit: 1,
    stderr: expect.stringMatching(/bad.txt: line 2: .*ban-a-range; nothing was changed/),
  });
  expect(await say("show table bans")).toContain("used:0");
  const list = await file("list.txt", `${keys.join("\r\n")}\r\n${last}/32`);
  expect(await json("set table bans data.gpt0 1 --reason feed --keys", list)).toMatchObject({
    written: 100_000,
  });
  await scope.waitFor(() => Promise.all([keys[1], last].map(status)), [403, 403]);
  expect(await say(`show key ${last}`)).toContain("reason=feed via=cli");
  expect(await say("show table rate.clust")).toMatch(/used:1,.*http_req_rate=2/s);
  const some = await file("some.csv", `Lifted\nby;client\n${keys[1]};${last}\nann;192.0.2.1\n`);
  expect(
    (await run("clear", "table", "bans", "--keys", some, "--column", "client")).stdout,
  ).toContain("removed 1 entry from /bans");
  await scope.waitFor(() => Promise.all([keys[1], last].map(status)), [403, 200]);
});

test.concurrent(
  "changes are on record, without the keys that must stay off the disk",
  async ({ scope }) => {
    const { run, json, say, api, stickd, node, file, status } = await start(
      scope,
      "tables:\n  - name: tokens\n    persist: false\n",
    );
    await say("set table bans key 127.0.0.9 data.gpt0 1 reason ticket\\ 12");
    await api("PUT", "/v1/tables/tokens/entries/s3cret", { data: { gpt0: 1 }, reason: "leaked" });
    expect(await say("show key s3cret")).toContain("reason=leaked via=api");
    await say("clear key s3cret");
    await say("set table ids key 1 data.gpt0 1 reason old");
    await say("clear table ids");
    await node.set("fleet/ids", "1", { gpt0: 1 });
    await scope.waitFor(async () => (await say("show key 1")).includes("gpt0=1"));
    expect(await say("show key 1")).not.toContain("reason=");
    const backup = await file("backup.jsonl", (await run("export", "ids")).stdout);
    await json("import --reason restore", backup);

    await stickd.stop();
    const lines = stickd.logs.filter(({ code }) => code === "CHANGE_MADE");
    expect(lines.map(({ command }) => command).join()).toBe("set,set,clear,set,clear,import");
    expect(lines.map(({ scope }) => scope ?? "").join()).toBe(",,,,whole table,");
    expect(stickd.output).not.toMatch(/s3cret|127\.0\.0\.9/);
    for (const name of await readdir(stickd.dataDir, { withFileTypes: true })) {
      if (name.isFile())
        expect(await readFile(join(stickd.dataDir, name.name), "latin1")).not.toContain("s3cret");
    }
    await appendFile(join(stickd.dataDir, "changes.jsonl"), '{"time":"20');
    await node.kill();
    await stickd.start();
    expect(stickd.output).toContain("CHANGES_DAMAGED");
    expect(await say("show key 127.0.0.9")).toContain("reason=ticket\\ 12 via=socket");
    await api("DELETE", "/v1/peers/lb1?reason=retired");
    const { changes } = (await api("GET", "/v1/changes")).body;
    expect(changes).toMatchObject([
      { command: "forget", peer: "lb1", via: "api", reason: "retired" },
      { command: "import", entries: 1, via: "cli", reason: "restore" },
      { command: "clear", tables: ["/ids"], entries: 1, via: "socket" },
      { key: "1" },
      { command: "clear", tables: ["/tokens"] },
      { command: "set", reason: "leaked" },
      { key: "127.0.0.9", data: { gpt0: "1" } },
    ]);
    expect((await run("show", "changes")).stdout).toMatch(
      /Z\tsocket\t1\tset table \/bans key 127.0.0.9 gpt0=1\tticket 12\n$/,
    );
    await node.start();
    await scope.waitFor(() => status("127.0.0.9"), 403);
  },
);

test.concurrent("a rate goes by its plain name after its period has changed", async ({ scope }) => {
  const { json, node, status } = await start(scope);
  await status("127.0.0.7");
  await scope.waitFor(async () => (await json("top", "rate.clust")).entries.length, 1);
  await node.reload({ tables: TABLES.replaceAll("http_req_rate(1m)", "http_req_rate(30s)") });
  await scope.waitFor(() => status("127.0.0.8"), 429);
  const { entries } = await json("top", "rate.clust", "by", "http_req_rate", "count", "1");
  expect(entries).toMatchObject([
    { key: "127.0.0.8", data: { "http_req_rate(60000)": expect.any(Number) } },
  ]);
});

test("a wrong word is answered with the usage of its own command", () => {
  expect(() => parseRequest(["show", "history", "t", "since", "2w"])).toThrow(
    /\(usage: show history NAME [^|]*minute\|hour\|day\] \[limit N\]\)$/,
  );
  expect(() => parseRequest(["show", "tabel"])).toThrow(/usage: show peers .* show history/);
});
