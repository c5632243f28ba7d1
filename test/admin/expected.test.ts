// Input of the wrong shape is told the right one.
import { expect, test } from "vitest";
import { check } from "../../src/admin/api/request.js";
import { change, noQuery, pageQuery } from "../../src/admin/api/schemas.js";
import { parseLine } from "../../src/admin/transfer/format.js";

test.for([
  [{ gpt0: 1 }, /^body: unknown name "gpt0" \(it takes data, ttlMs.*such as {"data":{"gpt0":1}}$/],
  [{}, 'body.data: missing; expected fields and their values, such as {"gpt0":1}'],
  [{ data: [1] }, "body.data: expected fields and their values"],
  [{ data: {}, ttlMs: "1h" }, "body.ttlMs: expected a whole number"],
  [{ data: {}, ttlMs: 0.5 }, "body.ttlMs: expected a whole number"],
  [{ data: {}, ttlMs: 0 }, "body.ttlMs: expected at least 1"],
] as const)("the body %j", ([body, reason]) => {
  expect(() => check(change, body, "body")).toThrow(reason);
});

test("a query", () => {
  expect(() => check(pageQuery, { limit: "x" }, "query")).toThrow("expected a whole number");
  expect(() => check(pageQuery, { limit: "1001" }, "query")).toThrow("expected at most 1000");
  expect(() => check(noQuery, { x: "" }, "query")).toThrow('unknown name "x" (it takes none)');
});

const SUM = { type: "sum", table: "t", key: "k" };

test.for([
  [{ type: "ban" }, '"type" is one of export, node, table, entry, sum, end'],
  [[], 'expected an object whose "type" is'],
  [{ type: "node" }, "name: missing; expected text in quotes"],
  [{ type: "node", nmae: "lb1" }, 'unknown name "nmae" (it takes type, name, tables)'],
  [{ type: "table", table: "t", kind: "x" }, "kind: expected one of summed, shared"],
  [{ ...SUM, parts: [] }, "parts: expected a list of at least 1"],
  [{ ...SUM, parts: [1] }, "parts.0: expected an object with peer, endsAt, data"],
] as const)("the line %j", ([line, reason]) => {
  expect(() => parseLine(JSON.stringify(line))).toThrow(reason);
});
