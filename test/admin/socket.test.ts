// The admin socket: its text lines, its limits, and streams in both directions.
import { once } from "node:events";
import { mkdir, stat } from "node:fs/promises";
import { connect } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect } from "vitest";
import { MAX_REQUEST_LENGTH } from "../../src/admin/socket/channel.js";
import { MAX_CONNECTIONS, openAdminSocket, type Handler } from "../../src/admin/socket/server.js";
import { ask } from "../../src/cli/admin/client.js";
import { Stickd, test, type Scope } from "../support/index.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import { operatorOf } from "./operator.js";

async function start(scope: Scope) {
  const stickd = await Stickd.create(scope);
  await stickd.start();
  await ScriptedPeer.connect(scope, stickd.ports.peer, {
    tables: [table("/bans", "integer", 4, "gpt0")],
  });
  const refusals = async () =>
    /code="ADMIN_LIMIT_REACHED"\} (\d+)/.exec((await stickd.get("/metrics")).body)?.[1];
  return { ...operatorOf(stickd), refusals };
}

/** In a folder whose path is too long for a socket's address, where the system allows that. */
async function serving(scope: Scope, stream: Handler) {
  const dataDir = join(await scope.tempDir(), process.platform === "linux" ? "d".repeat(120) : "d");
  await mkdir(dataDir);
  scope.defer(await openAdminSocket(dataDir, undefined as never, () => {}, { stream }));
  return { dataDir };
}

test.concurrent("text lines are answered in order, until one is bad", async ({ scope }) => {
  const { say, socketPath, refusals } = await start(scope);
  expect((await stat(socketPath)).mode & 0o777).toBe(0o600);
  const answers = await say(
    "set table bans key 7 data.gpt0 1\r\n\nshow table bans\nshow \x1b\nclear table bans",
  );
  expect(answers.split("\n\n")).toEqual([
    expect.stringMatching(/^stored=true applied=lb1 pending= exp=\d+$/),
    expect.stringMatching(/^# table: \/bans, type: integer, .*used:1.*\nkey=7 exp=\d+ gpt0=1$/),
    expect.stringMatching(
      /^error: expected key, changes, history, peers, info or table, not "\\e"/,
    ),
    "",
  ]);
  const lingering = connect(socketPath);
  lingering.write("show table bans key 7\n");
  expect(await text(lingering)).toContain("key=7");
  expect(await say("x".repeat(MAX_REQUEST_LENGTH + 1))).toMatch(/^error: the line is over/);
  expect(await refusals()).toBe("1");
  expect(await say("{oops")).toContain("not JSON");
  for (const request of [
    '{"command":"run","args":["show",{"toString":0}]}',
    '{"command":"import"}\n{"data":{"toString":0}}',
  ])
    expect(await say(request)).toContain("where a string belongs");
  expect(await say("help")).toContain("forget peer NAME");
});

test.concurrent(
  "connections are limited, and a watcher that has gone frees its place",
  async ({ scope }) => {
    const { say, socketPath, refusals } = await start(scope);
    const watchers = Array.from({ length: MAX_CONNECTIONS }, () =>
      connect(socketPath).end("watch bans\n"),
    );
    await Promise.all(watchers.map((watcher) => once(watcher, "data")));
    expect(await say("show info")).toContain(`limit of ${MAX_CONNECTIONS}`);
    expect(await refusals()).toBe("1");
    for (const watcher of watchers) watcher.destroy();
    await scope.waitFor(async () => (await say("show info")).startsWith("Name: stickd"));
  },
);

test.concurrent("a stream goes only as fast as its reader", async ({ scope }) => {
  const flags = await serving(scope, (_args, input) => input);
  let sent = 0;
  async function* input() {
    while (sent < 1000) yield await Promise.resolve(`${sent++}\n`.padEnd(10_000, "é"));
  }
  const replies = ask<string>(flags, "stream", null, input());
  await replies.next();
  await scope.holds(() => sent < 500, true, 300);
  let count = 1;
  for await (const reply of replies) expect(parseInt(reply)).toBe(count++);
  expect(count).toBe(1000);
});

test.concurrent("input that is cut short is not taken for the whole", async ({ scope }) => {
  let ending: unknown;
  const flags = await serving(scope, async function* (_args, input) {
    try {
      yield* input;
      ending = "whole";
    } catch (error) {
      ending = (error as Error).message;
    }
  });
  async function* input() {
    yield await Promise.reject(new Error("cannot read the file"));
  }
  await expect(ask(flags, "stream", null, input()).next()).rejects.toThrow("cannot read the file");
  await scope.waitFor(() => ending, "the input was cut short");
});
