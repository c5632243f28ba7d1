// Whatever becomes of stderr, the built command goes on, and its log stays whole lines.
import { execFileSync, spawn } from "node:child_process";
import { closeSync, constants, openSync, readFileSync, truncateSync, writeSync } from "node:fs";
import { Socket } from "node:net";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { describe, expect } from "vitest";
import { LineQueue } from "../../src/cli/line-queue.js";
import { createFleet, HOST, Stickd, STICKD_MAIN, test, type Scope } from "../support/index.js";
import type { LogLine } from "../support/stickd.js";

/** READY and RELOADED list these, so each line is longer than a pipe holds, and is written in parts. */
const PEERS = ["lb*", ...Array.from({ length: 1500 }, (_, at) => `${"x".repeat(55)}${at}*`)].join();

/** The second that the log may take, and room for a busy machine. */
const EXIT_MS = 5000;

/** Runs on the ports and the folder of `stickd`. `before` is a command for the shell that starts it. */
function serve(scope: Scope, stickd: Stickd, stderr: number | "pipe", env = {}, before = ":") {
  const { dataDir, ports } = stickd;
  const command = [process.execPath, STICKD_MAIN, "serve", "--data-dir", dataDir];
  const addresses = ["--bind", `${HOST}:${ports.peer}`, "--http", `${HOST}:${ports.http}`];
  const child = spawn("sh", ["-c", `${before}; exec "$@"`, "sh", ...command, ...addresses], {
    stdio: ["ignore", "ignore", stderr],
    env: { PATH: process.env.PATH, STICKD_PEER: PEERS, ...env },
  });
  scope.defer(() => child.kill("SIGKILL"));
  if (stderr !== "pipe") closeSync(stderr);
  const metric = async (name: string) =>
    Number(new RegExp(`^stickd_${name} (.*)`, "m").exec((await stickd.get("/metrics")).body)?.[1]);
  const ready = () => scope.waitFor(async () => (await stickd.get("/readyz")).status, 200);
  return {
    child,
    metric,
    ready,
    exits: (code: number, withinMs?: number) => scope.waitFor(() => child.exitCode, code, withinMs),
    async overflow() {
      await ready();
      // Each reload reads files, which a busy disk can hold up for many seconds.
      const drops = () => child.kill("SIGHUP") && metric("log_dropped_lines_total");
      await scope.waitFor(drops, Boolean, 90_000);
    },
  };
}

/** A named pipe that nobody reads until `read` is called. */
async function stuckPipe(scope: Scope) {
  const path = join(await scope.tempDir(), "log");
  execFileSync("mkfifo", [path]);
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  let reader: Socket | undefined;
  scope.defer(() => (reader ? reader.destroy() : closeSync(fd)));
  return {
    fd: openSync(path, "w"),
    read: () => (reader = new Socket({ fd, writable: false })),
    fill() {
      const filler = openSync(path, constants.O_WRONLY | constants.O_NONBLOCK);
      writeSync(filler, Buffer.alloc(1 << 21, "\n"));
      closeSync(filler);
    },
  };
}

function collect(stream: Readable): () => string {
  let text = "";
  stream.setEncoding("utf8").on("data", (chunk: string) => (text += chunk));
  return () => text;
}

/** Throws for a line that is cut. */
const parse = (text: string): LogLine[] => text.split(/(?<=\n)/).map((line) => JSON.parse(line));

describe.concurrent("the log", () => {
  test("a full pipe stops no sums, and the gap is reported once it is read", async ({ scope }) => {
    const fleet = await createFleet(scope, {
      nodes: 2,
      tables: `table t.local type ip size 1k expire 1m store http_req_cnt
        table t.clust type ip size 3k expire 1m store http_req_cnt`,
      rules: "http-request track-sc0 src table fleet/t.local",
    });
    const pipe = await stuckPipe(scope);
    const { child, metric, overflow, exits } = serve(scope, fleet.stickd, pipe.fd);
    await overflow();
    await fleet.each((node) => node.start());
    await fleet.inSync();
    await fleet.nodes[0].reload();
    await fleet.nodes[0].send(2);
    await fleet.nodes[1].send(3);
    await scope.waitFor(() => fleet.values("fleet/t.clust", HOST, "http_req_cnt"), [5, 5]);
    await scope.waitFor(() => metric("storage_commit_seconds_count"));

    const text = collect(pipe.read());
    await scope.waitFor(() => metric("log_waiting_lines"), 0);
    const dropped = await metric("log_dropped_lines_total");
    child.kill("SIGTERM");
    await exits(0);
    await scope.waitFor(() => /"STOPPED".*\n/.test(text()));
    expect(parse(text()).slice(0, 3)).toMatchObject([
      { code: "READY" },
      { code: "LOG_LINES_DROPPED", lines: dropped },
      { code: "RELOADED" },
    ]);
  });

  test.for(["a stuck socket", "a reader that has gone", "/dev/full"])(
    "%s holds up neither the service nor its exit",
    async (fault, { scope }) => {
      const stderr = fault === "/dev/full" ? openSync(fault, "w") : "pipe";
      const { child, overflow, exits } = serve(scope, await Stickd.create(scope), stderr);
      if (fault === "a reader that has gone") child.stderr?.destroy();
      await overflow();
      child.kill("SIGTERM");
      await exits(0, EXIT_MS);
    },
  );

  test("a full file that is emptied begins with a whole line", async ({ scope }) => {
    const path = join(await scope.tempDir(), "log");
    const file = openSync(path, "a");
    writeSync(file, Buffer.alloc(400 * 512 - 10));
    const { metric } = serve(scope, await Stickd.create(scope), file, {}, "ulimit -f 400");
    await scope.waitFor(() => metric("log_waiting_lines"));
    truncateSync(path);
    await scope.waitFor(() => metric("log_waiting_lines"), 0);
    expect(parse(readFileSync(path, "utf8"))[0]).toMatchObject({ code: "READY" });
  });

  test("on a terminal it has dates, and is text", async ({ scope }) => {
    const { dataDir, ports } = await Stickd.create(scope);
    const flags = `--bind ${HOST}:${ports.peer} --http ${HOST}:${ports.http}`;
    const command = `exec "$NODE" "$MAIN" serve ${flags}`;
    const env = { NODE: process.execPath, MAIN: STICKD_MAIN, STICKD_DATA_DIR: dataDir };
    const child = spawn("script", ["-qec", command, "/dev/null"], {
      env: { PATH: process.env.PATH, NO_COLOR: "1", ...env },
    });
    scope.defer(() => child.kill());
    const text = collect(child.stdout);
    await scope.waitFor(text, (all) => all.includes("\n"));
    // Ctrl-C.
    child.stdin.write("\x03");
    await scope.waitFor(() => child.exitCode, 0);
    expect(text()).toMatch(
      /^\[\d{4}-\d\d-\d\d [\d:.]{12}\] INFO: stickd is ready \(peer name: stickd, [^{"]*\) \[READY\]\r$/m,
    );
  });

  test("a startup error does not wait for a stuck reader", async ({ scope }) => {
    const pipe = await stuckPipe(scope);
    pipe.fill();
    await serve(scope, await Stickd.create(scope), pipe.fd, { STICKD_RELAY: "maybe" }).exits(2);
  });

  test("a crash is told to a reader that comes back just then", async ({ scope }) => {
    const pipe = await stuckPipe(scope);
    const stickd = await Stickd.create(scope);
    const mark = join(await scope.tempDir(), "exiting");
    const bug = `import { writeFileSync } from "node:fs";
      process.on("SIGWINCH", () => { throw new Error("a bug"); });
      process.on("exit", () => writeFileSync(${JSON.stringify(mark)}, "yes"));`;
    const env = { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(bug)}` };
    const { child, ready, exits } = serve(scope, stickd, pipe.fd, env);
    await ready();
    child.kill("SIGWINCH");
    await scope.waitFor(() => readFileSync(mark, "utf8"));
    const text = collect(pipe.read());
    await exits(1, EXIT_MS);
    await scope.waitFor(() => /^\{.*"READY".*\}\nError: a bug\n +at /.test(text()));
  });
});

test.for([0, 1, 2, 3])("a queue that is stopped after %i bytes loses whole lines", (cut) => {
  let [room, out] = [cut, ""];
  const queue = new LineQueue((bytes, offset) => {
    const taken = bytes.subarray(offset, offset + room);
    room -= taken.length;
    out += taken.toString();
    return taken.length;
  }, 6);
  queue.report = (count) => `-${count}\n`;
  for (const letter of "abcdef") {
    queue.push(`${letter}${letter}\n`);
    queue.flush();
  }
  room = 100;
  expect(queue.flush()).toBe(true);
  expect([out, queue.droppedLines]).toEqual(cut ? ["aa\n-3\nee\nff\n", 3] : ["-4\nee\nff\n", 4]);
});
