import { expect, test } from "vitest";
import { ByteReader, ByteWriter, RecordError } from "../../src/records/bytes.js";
import { RecordWriter } from "../../src/records/writer.js";
import { Replay } from "../../src/storage/replay.js";
import { Dice } from "../simulation/clock.js";
import { World } from "../simulation/world.js";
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

test("a batch that makes no sense fails with a RecordError and nothing else", () => {
  const { engine, nodes, wait } = fleet([pair("server_id server_key gpt0 gpc_rate(2,1000)")]);
  nodes[0].set(LOCAL, "k", { gpt0: 1, server_id: 2, server_key: "web" });
  wait();
  const [table] = engine.catalog.tables;
  if (table.kind !== "summed") throw new Error("the pair is not summed");
  const writer = new RecordWriter(engine.context, 0, 4096);
  writer.node(engine.context.fleet.named("lb1")!);
  writer.tags(table, 1);
  writer.part(table, 1);
  writer.removePart(table, 1);
  const { bytes } = writer.take();
  const dice = new Dice(1);
  const errors = new Set<string>();
  for (let at = 0; at < bytes.length; at++) {
    const batch = Buffer.from(bytes);
    batch[at] = dice.pick([dice.between(0, 17), dice.between(0, 255)]);
    try {
      new Replay(new World().addSidecar().engine).apply(batch);
    } catch (error) {
      errors.add((error as Error).name);
    }
  }
  expect([...errors]).toEqual(["RecordError"]);
});
