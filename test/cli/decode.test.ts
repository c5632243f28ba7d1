// `stickd decode`, on bytes that real HAProxy sent.
import { readFileSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { expect } from "vitest";
import { bytesOfCapture } from "../../src/admin/transfer/capture.js";
import { explain } from "../../src/admin/transfer/explain.js";
import { test, VERSIONS } from "../support/index.js";
import { parseTable } from "../support/runtime-api.js";
import { runStickd } from "./run.js";

const fixture = (version: string) =>
  JSON.parse(
    readFileSync(new URL(`../../fixtures/wire/haproxy-${version}.json`, import.meta.url), "utf8"),
  );
const explained = (saved: string | Buffer) => [...explain(bytesOfCapture(Buffer.from(saved)))];

test.for(VERSIONS)("a stream of HAProxy %s reads as its show table does", (version) => {
  const { live, lesson, showTable } = fixture(version);
  const hex = live + lesson;
  const messages = explained(hex);
  for (const table of ["/ipv6", "/integer", "sticky"]) {
    const updates = messages.filter((each) => each.type === "update" && each.table === table);
    const shown = parseTable(showTable[table].join("\n"));
    expect(Object.fromEntries(updates.map(({ key, data }) => [key, data]))).toEqual(
      Object.fromEntries(shown.map(({ key, data }) => [key, data])),
    );
  }
  expect(messages.reduce((sum, { sizeBytes }) => sum + sizeBytes, 0)).toBe(hex.length / 2);
  expect(explained(Buffer.from(hex, "hex"))).toEqual(messages);
});

test("a capture cut anywhere names the offset of the message that it cuts", () => {
  const hello = Buffer.from("HAProxyS 2.1\nstickd\nlb1 42 1\n");
  const bytes = Buffer.concat([hello, Buffer.from(fixture("3.2").lesson, "hex")]).subarray(0, 300);
  const whole = [...explain(bytes)];
  expect(whole[0]).toMatchObject({ type: "hello", caller: "lb1", called: "stickd", pid: 42 });
  for (let cut = 9; cut < bytes.length; cut++) {
    const { offset, sizeBytes, type } = whole.findLast((each) => each.offset < cut)!;
    expect([...explain(bytes.subarray(0, cut))].at(-1)).toMatchObject({
      offset,
      type: offset + sizeBytes === cut ? type : "truncated",
    });
  }
});

test.for([
  ["0x00, 0x00,\r\n0x00, 0x04", ["resync", "heartbeat"]],
  ["\ufeff00:00:00:04\n", ["resync", "heartbeat"]],
  ["00000000: 0000 0004                                ....\n", ["resync", "heartbeat"]],
  ["00000000  00 00 00 04                  |....|\n00000004\n", ["resync", "heartbeat"]],
  ["200\n\x00\x01", ["accepted", "finished"]],
  ["503\n", ["error"]],
  ["0100 0707 0a8405010000002a", ["error", "skipped", "ack"]],
  ["0a8103010203 0004", ["invalid", "heartbeat"]],
  ["0004 ff00 0004", ["heartbeat", "invalid"]],
] as const)("reads %j", ([saved, types]) => {
  expect(explained(saved).map(({ type }) => type)).toEqual(types);
});

test.for([
  ["000", /half a byte/],
  ["0004\nhello", /line 2 is neither/],
  [Buffer.from("d4c3b2a102000400", "hex"), /pcap/],
  [Buffer.from("160301", "hex"), /TLS/],
] as const)("refuses %j", ([saved, reason]) => {
  expect(() => explained(saved)).toThrow(reason);
});

test("the command prints what it can, and fails on a cut", async ({ scope }) => {
  const file = `${await scope.tempDir()}/capture`;
  await writeFile(file, fixture("3.2").lesson.slice(0, 2 * 50));
  const { exit, stdout, stderr } = await runStickd(["decode", file]);
  expect(exit).toBe(1);
  expect(stdout).toContain("table=/ipv6 updateId=1 key=2001:db8::1 expireMs=596933 http_req_cnt=1");
  expect(stderr).toBe(
    "stickd: at offset 46: the input ends inside a message, after 4 of its 24 bytes\n",
  );
  const { messages } = JSON.parse((await runStickd(["decode", file, "--json"])).stdout);
  expect(messages[0]).toMatchObject({ type: "define", store: ["http_req_cnt"], expireMs: 600_000 });
});
