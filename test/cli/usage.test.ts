// What a mistyped command is told, before any stickd is asked.
import { expect, test } from "vitest";
import { runStickd } from "./run.js";

test.concurrent.for([
  ["clear 192.0.2.1", 'expected key or table, not "192.0.2.1"'],
  ["show table bans data.gpt0 > 1", "expected eq, ne, lt, le, gt or ge, not"],
  ["show peers --since 1d", '--since is only for "show history"'],
  ["show table -n 5", '--count is only for "show changes"'],
  ["show key --json 192.0.2.1", "put --json after the key"],
  ["clear table bans key --reason=x 192.0.2.1", "put --reason after the key"],
])("%s", async ([line, message]) => {
  expect(await runStickd(line.split(" "))).toMatchObject({
    exit: 2,
    stderr: expect.stringContaining(message),
  });
});
