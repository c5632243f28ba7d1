import { spawn } from "node:child_process";
import { once } from "node:events";
import { Writable } from "node:stream";
import { text } from "node:stream/consumers";
import { setImmediate as nextTurn } from "node:timers/promises";
import { expect, test } from "vitest";
import { Output } from "../../src/cli/output.js";

async function printed(print: (output: Output) => Promise<void>, isTTY = false, env = {}) {
  let all = "";
  const stream = new Writable({
    write(chunk, _encoding, done) {
      all += chunk;
      done();
    },
  });
  await print(new Output(Object.assign(stream, { isTTY }), env));
  return all;
}

const table = (output: Output) =>
  output.table(
    [{ title: "KEY" }, { title: "N", align: "right" }, { title: "STATE" }],
    [
      ["a\tb c", 5, { text: "up", style: "green" }],
      ["d", 120, "down"],
    ],
  );

test("a table is separated by tabs when piped", async () => {
  expect(await printed(table)).toBe("KEY\tN\tSTATE\na\\tb c\t5\tup\nd\t120\tdown\n");
});

test.for([{ NO_COLOR: "1" }, { TERM: "dumb" }])(
  "and aligned on a terminal with %o",
  async (env) => {
    expect(await printed(table, true, env)).toBe(
      "KEY       N  STATE\na\\tb c    5  up\nd       120  down\n",
    );
  },
);

test("colour does not count towards a column's width", async () => {
  expect((await printed(table, true, { NO_COLOR: "" })).split("\n").slice(0, 2)).toEqual([
    "\x1b[1mKEY\x1b[22m       \x1b[1mN\x1b[22m  \x1b[1mSTATE\x1b[22m",
    "a\\tb c    5  \x1b[32mup\x1b[39m",
  ]);
});

test("control characters are escaped, and earlier escapes kept", async () => {
  const hostile = "é\x1b[2J\n\x9b\u202e\\x00";
  expect(await printed((output) => output.line(hostile))).toBe(
    "é\\e[2J\\n\\xC2\\x9B\\xE2\\x80\\xAE\\x00\n",
  );
  const json = await printed((output) => output.json(`${hostile}\u{e0001}`));
  expect(json).toMatch(/^[ -~é]+\n$/);
  expect(JSON.parse(json)).toBe(`${hostile}\u{e0001}`);
});

test("JSON keeps large integers exact", async () => {
  expect(await printed((output) => output.json([2n ** 53n - 1n, 2n ** 53n + 1n]))).toBe(
    '[9007199254740991,"9007199254740993"]\n',
  );
});

test.for([0, 1, 1000, 2500])("a JSON list of %i items", async (length) => {
  const entries = Array.from({ length }, (_, key) => ({ key }));
  const json = await printed((output) => output.jsonList("entries", entries));
  expect(JSON.parse(json)).toEqual({ entries });
});

test("a stalled reader stops the source", async () => {
  let taken = 0;
  function* many() {
    while (taken < 100_000) yield ++taken;
  }
  void new Output(new Writable({ write() {} }), {}).lines(many());
  await nextTurn();
  expect(taken).toBe(1000);
});

test("a closed pipe ends the process quietly, with the exit code that was set", async () => {
  const script = `
    import { standardOutput } from "${new URL("../../src/cli/output.ts", import.meta.url).href}";
    process.exitCode = 3;
    for (const output = standardOutput(); ; ) await output.line("more");`;
  const child = spawn(process.execPath, ["--import", "tsx", "--input-type=module", "-e", script], {
    timeout: 60_000,
  });
  child.stdout.once("data", () => child.stdout.destroy());
  expect(await Promise.all([text(child.stderr), once(child, "exit")])).toEqual(["", [3, null]]);
});
