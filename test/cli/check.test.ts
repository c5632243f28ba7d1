// The built command: its flags, its two forms of output and its exit codes.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { test, type Scope } from "../support/index.js";
import { runStickd } from "./run.js";

const FILES = {
  "a.cfg": `peers fleet
    peer lb1 127.0.0.1:10001
    peer clust 127.0.0.1:10000
    table hits type string len 8 size 1k expire 1m store gpc(2),http_req_rate(10s)\n`,
  "b.cfg": `backend total
    stick-table type string len 8 size 1k store gpc(2) peers fleet\n`,
  "bad.cfg": "backend b\n  stick-table type ip size 1 store \x1b[2J\n",
  "day.cfg": `peers fleet
    peer lb1 127.0.0.1:10001
    peer stickd 127.0.0.1:10000
    table t.local type ip size 1k expire 2d store gpt0,http_req_rate(1d)
    table t.clust type ip size 3k expire 2d store gpt0,http_req_rate(1d)\n`,
  "day.yaml": "keep-counts: true\nhaproxy-cfg: day.cfg\n",
  "stickd.yaml": "name: clust\nlocalpeer: lb1\npair: [hits=total]\n",
};

async function check(scope: Scope, args: string) {
  const dir = await scope.tempDir();
  for (const [name, text] of Object.entries(FILES)) await writeFile(join(dir, name), text);
  return runStickd(["check", ...args.split(" ").filter(Boolean)], dir);
}

describe.concurrent("stickd check", () => {
  test("reads several files as one, and exits with 0 on warnings", async ({ scope }) => {
    const args = "-f a.cfg -f b.cfg -L lb1 --sidecar cl* --pair hits=total";
    expect(await check(scope, args)).toEqual({
      exit: 0,
      stderr: "",
      stdout: `TABLE\tROLE\tPEERS\tTYPE\tSIZE\tEXPIRE\tSTORE
fleet/hits\tlocal\tfleet\tstring len 8\t1k\t1m\thttp_req_rate(10s),gpc(2)
total\tcluster\tfleet\tstring len 8\t1k\t-\tgpc(2)

b.cfg:2: warning CLUSTER_SIZE_SMALL: total holds every node's keys, but its size of 1k is no more than the 1k of fleet/hits
  fix: raise its size, up to 1k times the number of nodes

2 tables, 0 errors, 1 warning\n`,
    });
  });

  test("takes the settings of serve, and prints JSON", async ({ scope }) => {
    const { exit, stdout } = await check(scope, "a.cfg b.cfg --config stickd.yaml --json");
    const { tables, findings } = JSON.parse(stdout);
    expect(exit).toBe(0);
    expect(tables[0]).toEqual({
      name: "fleet/hits",
      wireName: "/hits",
      keyType: "string",
      keySize: 9,
      expireMs: 60_000,
      size: 1024,
      store: ["http_req_rate(10000)", "gpc(2)"],
      role: "local",
      peers: "fleet",
      file: "a.cfg",
      line: 4,
    });
    expect(findings).toMatchObject([
      { severity: "warning", code: "CLUSTER_SIZE_SMALL", file: "b.cfg", line: 2 },
    ]);
  });

  test.for([
    ["--keep-counts", ["EVICTION_LIFTS_TAG"]],
    ["--forget-after 1d --haproxy-cfg day.cfg", []],
    ["--config day.yaml", []],
    ["--config day.yaml --no-keep-counts", ["COUNTS_NOT_KEPT"]],
  ] as const)("learns from %s how serve runs", async ([args, codes], { scope }) => {
    const { stdout } = await check(scope, `-f day.cfg -L lb1 --json ${args}`);
    expect(JSON.parse(stdout).findings).toMatchObject(codes.map((code) => ({ code })));
  });

  test.for([
    ["-f a.cfg -L lb2", { code: "NO_LOCAL_PEER", file: "a.cfg", line: 1 }],
    ["-f a.cfg -f bad.cfg", { code: "CFG_BAD_TABLE", file: "bad.cfg", line: 2 }],
    ["-f absent.cfg", { code: "CFG_UNREADABLE", file: "absent.cfg", line: 0 }],
  ] as const)("exits with 1 for %s", async ([args, finding], { scope }) => {
    const { exit, stdout, stderr } = await check(scope, `${args} --json`);
    expect([exit, stderr]).toEqual([1, ""]);
    expect(JSON.parse(stdout).findings).toMatchObject([{ severity: "error", ...finding }]);
  });

  test("prints what the reader refuses as text", async ({ scope }) => {
    const { exit, stdout } = await check(scope, "-f bad.cfg");
    expect(exit).toBe(1);
    expect(stdout).toMatch(/^bad\.cfg:2: error CFG_BAD_TABLE: .*\\e\[2J.*\n {2}fix: /);
  });

  test.for([
    ["", "name a file"],
    ["-f a.cfg --pair hits", "--pair: expected LOCAL=CLUSTER"],
    ["-f a.cfg --pair a=c --pair b=c", "c is paired with both a and b"],
  ])("exits with 2 for %j", async ([args, words], { scope }) => {
    expect(await check(scope, args)).toEqual({
      exit: 2,
      stdout: "",
      stderr: expect.stringContaining(words),
    });
  });
});
