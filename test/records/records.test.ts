import { expect, test } from "vitest";
import { decodeMessage, encodeMessage } from "../../src/cluster/message.js";
import { ByteReader, ByteWriter, RecordError } from "../../src/records/bytes.js";
import * as Type from "../../src/records/format.js";
import { Replay } from "../../src/records/replay.js";
import { RecordWriter } from "../../src/records/writer.js";
import { World } from "../simulation/world.js";
import { factsOf } from "../storage/facts.js";
import { fleet, LOCAL, pair } from "../sync/fleet.js";

test.for([
  ["word", 0, "00"],
  ["word", 300, "ac02"],
  ["word", 2 ** 32 - 1, "ffffffff0f"],
  ["signed", -1, "01"],
  ["signed", 64, "8001"],
  ["signed", 2 ** 45, "80808080808010"],
  ["signed", -(2 ** 52), "ffffffffffffff0f"],
] as const)("the %s %i is %s", ([kind, value, hex]) => {
  const writer = new ByteWriter();
  writer[kind](value);
  expect(writer.bytes.toString("hex", 0, writer.at)).toBe(hex);
  expect(new ByteReader(Buffer.from(hex, "hex"))[kind]()).toBe(value);
});

test.for(["", "80", "ffffffff1f", "ff".repeat(12)])("%j is no word", (hex) => {
  expect(() => new ByteReader(Buffer.from(hex, "hex")).word()).toThrow(RecordError);
});

/** A number is a word, a string is a text, and a bigint is signed. */
function replay(baseMs: number, ...items: (number | string | bigint)[]) {
  const out = new ByteWriter();
  out.float(baseMs);
  for (const item of items) {
    if (typeof item === "string") out.text(item, 0);
    else if (typeof item === "bigint") out.signed(Number(item));
    else out.word(item);
  }
  new Replay(new World().addSidecar().engine).apply(out.bytes.subarray(0, out.at));
}

const LB1 = [Type.NAME, 3, "lb1"];
/** A shared table of addresses, with `gpt0`. */
const SHARED = [Type.TABLE, 0, "/t", 1, 4, 1, 1, 1, 0];
/** lb1 has one table of addresses, with these data types. */
const listing = (name: string, ...bits: number[]) => [
  ...[...LB1, Type.NODE, 3, 2, name, 1, 4, bits.length],
  ...[...bits.flatMap((bit) => [bit, 1, 0]), 1000],
];

test.for([
  ["a name is empty", 0, [Type.NAME, 3, ""]],
  ["a name is empty", 0, listing("", 1)],
  ["fields are out of order", 0, listing("/t", 2, 1)],
  ["fields are out of order", 0, listing("/t", 1, 1)],
  ["a time is not whole", 0.5, []],
  ["out of range", 1e300, []],
  ["out of range", NaN, []],
  ["out of range", 0, [...LB1, Type.NODE_MARKS, 3, 2n ** 52n, 0n, 0, 0n]],
  ["out of range", 0, [Type.VERSION, 2n ** 52n]],
  ["before its table", 0, [Type.PAST, 7, 7, 1n, 1n, 1]],
  ["out of range", 0, [...SHARED, Type.PAST, 7, 7, 2n ** 52n, 1n, 1]],
  ["out of range", 0, [...SHARED, Type.PAST, 7, 7, 1n, 2n ** 52n, 1]],
  ["a node that has no name", 0, [...SHARED, Type.PAST, 7, 7, 1n, 1n, 3]],
  ["a name is empty", 0, [Type.POSITIONS, "", 1n, 1n, 0, 0n, 0n, 0n]],
  ["out of range", 0, [Type.POSITIONS, "lb1", 2n ** 52n, 1n, 0, 0n, 0n, 0n]],
  ["is 16, above 15", 0, [Type.POSITIONS, "lb1", 1n, 1n, 16, 0n, 0n, 0n]],
  ["out of range", 0, [Type.POSITIONS, "lb1", 1n, 1n, 0, 0n, 2n ** 47n, 0n]],
  ["unknown type 21", 0, [21]],
] as const)("a batch that no stickd writes is refused: %s (%#)", ([reason, baseMs, items]) => {
  expect(() => replay(baseMs, ...items)).toThrow(reason);
});

test.for(["sentMs", "sharedMs", "sequence"])("a message with an absurd %s is refused", (field) => {
  const header = { id: "other", run: 1, sequence: 1, sentMs: 0, sharedMs: 0, [field]: 2 ** 52 };
  const bytes = encodeMessage(header, { kind: "records", batch: Buffer.alloc(8) });
  expect(() => decodeMessage(bytes)).toThrow("out of range");
});

test("a time that is too far off for the reader is written as the furthest that it takes", () => {
  const { engine, nodes, wait } = fleet([pair("gpt0")]);
  nodes[0].set(LOCAL, "k", { gpt0: 1 });
  wait();
  const [table] = engine.catalog.tables;
  if (table.kind !== "summed") throw new Error("the pair is not summed");
  const writer = new RecordWriter(engine, 0, 4096);
  writer.setTime(2 ** 47);
  writer.tags(table, 1);
  const other = new World().addSidecar().engine;
  new Replay(other).apply(writer.take().bytes);
  expect(factsOf(other)["tag /t k gpt0[0]"]).toBe(`1 at ${2 ** 47 - Type.MAX_SPAN_MS}`);
});
