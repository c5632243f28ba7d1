import * as fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  MAX_RUN_KEY_BYTES,
  MAX_RUN_WORDS,
  RUN_UPDATES,
  Updates,
} from "../../src/protocol/updates.js";
import { Reader } from "../../src/protocol/reader.js";
import { varintBytes, writeVarint64 } from "../../src/protocol/write.js";
import { Bench, body, bytewise, entryOf, frame, hex, latin1, table, u32, varint } from "./wire.js";

const SERVER_KEY = 2 ** 19;
/** Table 1: strings of up to 8 bytes, with gpc0. */
const COUNTS = frame(0x82, 1, "/t", 6, 9, 4, 60_000);
/** Table 2: the same keys, with server_key. */
const SERVERS = frame(0x82, 2, "/s", 6, 9, SERVER_KEY, 60_000);
const serverUpdate = (...value: Parameters<typeof body>) =>
  frame(0x81, "k", body(...value).toString("latin1"));

describe("varints", () => {
  function check(value: bigint, wire: Buffer) {
    const halves = [Number(value & 0xffffffffn), Number(value >> 32n)] as const;
    const bytes = Buffer.alloc(10);
    expect(bytes.subarray(0, writeVarint64(bytes, 0, ...halves))).toEqual(wire);
    const reader = new Reader();
    reader.open(wire, 0, wire.length);
    expect([reader.varint64(), reader.high, reader.at]).toEqual([...halves, wire.length]);
    if (halves[1] === 0) expect(varintBytes(halves[0])).toBe(wire.length);
  }

  test.for([
    [239n, "ef"],
    [240n, "f0 00"],
    [2287n, "ff 7f"],
    [2288n, "f0 80 00"],
    [264432n, "f0 80 80 00"],
    [2n ** 32n - 1n, "ff f0 fe fe 7e"],
    [2n ** 64n - 1n, "ff f0 fe fe fe fe fe fe fe 0e"],
  ] as const)("%s is %s", ([value, wire]) => check(value, hex(wire)));

  test("values of every width agree with bigint arithmetic", () => {
    const values = fc
      .tuple(fc.bigInt(0n, 2n ** 64n - 1n), fc.bigInt(0n, 63n))
      .map(([value, shift]) => value >> shift);
    const property = fc.property(values, (value) => check(value, varint(value)));
    fc.assert(property, { seed: 1, numRuns: 2000 });
    for (let bit = 8n; bit < 64n; bit++) {
      for (const near of [-1n, 0n, 239n, 240n]) check(2n ** bit + near, varint(2n ** bit + near));
    }
  });
});

describe("decoding", () => {
  test("implicit IDs follow their own table's, and wrap", () => {
    const { peer } = Bench.established().feed(
      ...[COUNTS, frame(0x80, u32(0xfffffffe), "a", 1), frame(0x81, "b", 2)],
      ...[SERVERS, frame(0x80, u32(7), "c", 0)],
      ...[frame(0x83, 1), frame(0x86, u32(500), "d", 3), COUNTS, frame(0x81, "e", 4)],
    );
    expect(peer.updates.map(({ table, id, ttlMs }) => [table, id, ttlMs])).toEqual([
      ["/t", 0xfffffffe, undefined],
      ["/t", 0xffffffff, undefined],
      ["/s", 7, undefined],
      ["/t", 0, 500],
      ["/t", 1, undefined],
    ]);
  });

  test("a definition is reported when it is new or changed", () => {
    const changed = frame(0x82, 1, "/t", 6, 9, 6, 60_000);
    const { peer } = Bench.established().feed(COUNTS, SERVERS, COUNTS, changed, changed);
    peer.definitions.push(
      ...Bench.established().feed(frame(0x82, 1, "old", 4, 4, 4)).peer.definitions,
    );
    expect(peer.definitions.map(({ name, fields }) => `${name} ${fields.length}`)).toEqual([
      "/t 1",
      "/s 1",
      "/t 2",
      "old 1",
    ]);
  });

  test("string keys end at the key size and at a NUL", () => {
    const updates = ["", "12345678", "123456789", "a\0b", "\xff"].map((key) => frame(0x81, key, 5));
    const { peer } = Bench.established().feed(COUNTS, ...updates);
    expect(peer.updates.map(({ key }) => key)).toEqual(["", "12345678", "12345678", "a", "\xff"]);
    expect(peer.updates.map(({ values }) => values[0])).toEqual([5, 5, 5, 5, 5]);
  });

  test("unknown messages, newer data types and trailing bytes are passed over", () => {
    const newer = frame(0x82, 1, "/t", 6, 9, 2n ** 40n + 2n ** 27n + 4n, 60_000, 27, 1000);
    const bench = Bench.established().feed(
      ...[hex("00 09  01 07  05 00  05 90 02 ff ff"), frame(0x99, "future")],
      ...[newer, newer, frame(0x81, "k", 3, 1, 2, 3, 4), frame(0x84, 9, u32(0xffffffff), 0)],
    );
    expect(bench.end).toBeUndefined();
    expect(bench.peer.definitions).toHaveLength(1);
    expect(bench.peer.updates).toMatchObject([{ key: "k", values: [3] }]);
    expect(bench.peer.events).toEqual(["ack 9 4294967295"]);
  });

  test.for([
    ["key type 9 is unknown", frame(0x82, 3, "/u", 9, 4, 4, 0)],
    ["the key size 65537 is over 65536", frame(0x82, 3, "/u", 7, 65_537, 4, 0)],
    ["gpc0_rate has a period of 0 ms", frame(0x82, 3, "/u", 4, 4, 8, 0, 3, 0)],
  ] as const)("only the table is lost when %s", ([reason, definition]) => {
    const bench = Bench.established();
    bench.feed(definition, frame(0x81, "?"), COUNTS, frame(0x81, "k", 1), definition);
    expect(bench.unusable).toEqual([`/u: ${reason}`]);
    expect(bench.peer.updates).toMatchObject([{ table: "/t", key: "k" }]);
    expect(bench.end).toBeUndefined();
  });

  test("the server_key cache is shared by tables, and never gives a name that may be stale", () => {
    const { peer } = Bench.established().feed(
      ...[SERVERS, serverUpdate(128, "web"), serverUpdate(), serverUpdate(5), serverUpdate(5, "")],
      ...[frame(0x82, 3, "/other", 6, 9, SERVER_KEY, 0), serverUpdate(128)],
      ...[frame(0x82, 4, "/u", 9, 4, SERVER_KEY, 0), serverUpdate(128, "db")],
      ...[SERVERS, serverUpdate(128)],
    );
    const names = peer.updates.map(({ serverKey }) => serverKey);
    expect(names).toEqual(["web", undefined, undefined, "", "web", undefined]);
  });

  test("a stream decodes the same when cut at any byte", () => {
    const long = frame(0x85, u32(1), u32(9), "k".repeat(300), 2288);
    const stream = Buffer.concat([COUNTS, long, hex("00 00"), frame(0x81, "z", 1)]);
    for (let cut = 0; cut <= stream.length; cut++) {
      const { peer } = Bench.established().feed(stream.subarray(0, cut), stream.subarray(cut));
      expect(peer.updates).toMatchObject([{ values: [2288] }, { id: 2, key: "z" }]);
      expect(peer.events).toEqual(["resync"]);
    }
  });
});

describe("a bad frame", () => {
  const tables = Array.from({ length: 4097 }, (_, id) => frame(0x82, id, `t${id}`, 4, 4, 0, 0));
  const cases: [code: string, what: string, ...frames: Buffer[]][] = [
    ["RESERVED_CLASS", "class 255", hex("ff 00")],
    ["FRAME_TOO_LARGE", "a declared length", hex("0a 80"), varint(256 * 1024)],
    ["FRAME_TOO_LARGE", "a length that wraps to 1", hex("0a 80"), varint(2 ** 32 + 1)],
    ["BAD_VARINT", "an endless length", hex(`0a 80 ${"ff".repeat(12)}`)],
    ["BAD_VARINT", "2^64", COUNTS, frame(0x81, "k", 2n ** 64n)],
    ["TRUNCATED_MESSAGE", "a missing value", COUNTS, frame(0x81, "k")],
    ["TRUNCATED_MESSAGE", "half a value", COUNTS, frame(0x81, "k", hex("f0 80"))],
    ["TRUNCATED_MESSAGE", "a key past the end", COUNTS, frame(0x81, 2 ** 32, 1)],
    ["TRUNCATED_MESSAGE", "a short acknowledgement", frame(0x84, 1, hex("00 00 00"))],
    ["TRUNCATED_MESSAGE", "a server_key past the end", SERVERS, frame(0x81, "k", 9, 1)],
    ["UNDEFINED_TABLE", "an update", frame(0x81, "k", 1)],
    ["UNDEFINED_TABLE", "a switch", COUNTS, frame(0x83, 2)],
    ["BAD_DEFINITION", "no name", frame(0x82, 1, "", 4, 4, 0, 0)],
    ["BAD_DEFINITION", "a long name", frame(0x82, 1, "t".repeat(1025), 4, 4, 0, 0)],
    ["BAD_DEFINITION", "a 5-byte IPv4", frame(0x82, 1, "t", 4, 5, 0, 0)],
    ["BAD_DEFINITION", "a key size of 0", frame(0x82, 1, "t", 6, 0, 0, 0)],
    ["BAD_DEFINITION", "a long expire", frame(0x82, 1, "t", 4, 4, 0, 2 ** 31)],
    ["BAD_DEFINITION", "gpc(0)", frame(0x82, 1, "t", 4, 4, 2 ** 23, 0, 23, 0)],
    ["BAD_DEFINITION", "gpc(101)", frame(0x82, 1, "t", 4, 4, 2 ** 23, 0, 23, 101)],
    ["BAD_DEFINITION", "another type's period", frame(0x82, 1, "t", 4, 4, 8, 0, 5, 1000)],
    ["TOO_MANY_TABLES", "4097 of them", ...tables],
    ["BAD_DICTIONARY", "slot 0", SERVERS, serverUpdate(0)],
    ["BAD_DICTIONARY", "slot 129", SERVERS, serverUpdate(129, "web")],
    ["BAD_DICTIONARY", "a name past its value", SERVERS, serverUpdate(1, 9, latin1("web"))],
    ["BAD_DICTIONARY", "a long name", SERVERS, serverUpdate(1, "s".repeat(4097))],
  ];

  test.for(cases)("gives %s for %s", ([code, , ...frames]) => {
    const stream = Buffer.concat([...frames, COUNTS, frame(0x81, "late", 1)]);
    for (const chunks of [[stream], bytewise(stream)]) {
      const bench = Bench.established().feed(...chunks);
      expect(bench.end?.code).toBe(code);
      expect(bench.sent()).toEqual(hex(code === "FRAME_TOO_LARGE" ? "01 01" : "01 00"));
      expect(bench.peer.updates).toEqual([]);
      expect(bench.peer.events).toEqual(["closed"]);
    }
  });
});

describe("encoding", () => {
  const counts = { ...table("/t", "string", 9, "gpc0"), expireMs: 60_000 };
  const servers = { ...table("/s", "string", 9, "server_key"), expireMs: 60_000 };
  const key = latin1("k");

  test("a definition goes out when the table changes, and a name with every slot", () => {
    const bench = Bench.established();
    const [first, second] = [counts, servers].map((each, at) =>
      bench.peer.output.table(at + 1, each),
    );
    first.update(0xffffffff, entryOf(key, [240]));
    first.update(0, entryOf(key, [1], { ttlMs: 500 }));
    for (const serverKey of ["web", "web", "", undefined]) {
      second.update(1, entryOf(key, [], { serverKey }));
    }
    const named = (name: string) => frame(0x80, u32(1), "k", name.length + 2, 1, name);
    expect(bench.sent()).toEqual(
      Buffer.concat([
        ...[COUNTS, frame(0x80, u32(0xffffffff), "k", 240), frame(0x85, u32(0), u32(500), "k", 1)],
        ...[SERVERS, named("web"), named("web"), named(""), frame(0x80, u32(1), "k", 0)],
      ]),
    );
  });

  test("a run of updates is written as each would be by itself", () => {
    const word = fc.oneof(...[300, 3000, 2 ** 32 - 1].map((max) => fc.integer({ min: 0, max })));
    const update = fc.record({
      key: fc.uint8Array({ minLength: 16, maxLength: MAX_RUN_KEY_BYTES - 1 }),
      ttlMs: fc.nat(),
      values: fc.array(word, { minLength: MAX_RUN_WORDS, maxLength: MAX_RUN_WORDS }),
    });
    const updates = fc.array(update, { minLength: 1, maxLength: RUN_UPDATES, size: "max" });
    const store = `gpc(${MAX_RUN_WORDS})`;
    const property = fc.property(updates, fc.boolean(), fc.boolean(), (list, isText, isTimed) => {
      const definition = isText
        ? table("/t", "string", MAX_RUN_KEY_BYTES, store)
        : table("/t", "ipv6", 16, store);
      const [single, together] = [Bench.established(), Bench.established()];
      const [one, all] = [single, together].map(({ peer }) => peer.output.table(1, definition));
      const firstId = 2 ** 32 - 5;
      const run = Object.assign(new Updates(), { count: list.length });
      list.forEach(({ key, ttlMs, values }, at) => {
        const bytes = Buffer.from(isText ? key : key.subarray(0, 16));
        one.update((firstId + at) >>> 0, entryOf(bytes, values, isTimed ? { ttlMs } : {}));
        new Uint8Array(run.keys.buffer).set(bytes, at * MAX_RUN_KEY_BYTES);
        run.keyLengths[at] = bytes.length;
        run.ttlsMs[at] = ttlMs;
        run.values.set(values, at * MAX_RUN_WORDS);
      });
      expect(all.takesRuns).toBe(true);
      all.updateAll(firstId, run, isTimed);
      expect(together.sent().toString("hex")).toBe(single.sent().toString("hex"));
    });
    fc.assert(property, { seed: 1, numRuns: 40 });
  });

  test("version 2.0 gets no lifetimes", () => {
    const bench = Bench.established("HAProxyS 2.0\nstickd\nlb1 1 1\n");
    bench.peer.output.table(1, counts).update(1, entryOf(key, [1], { ttlMs: 500 }));
    expect(bench.sent()).toEqual(Buffer.concat([COUNTS, frame(0x80, u32(1), "k", 1)]));
  });

  test("a frame over 16384 bytes is sent only to a peer that has sent one as large", () => {
    const bench = Bench.established();
    const writer = bench.peer.output.table(1, table("/t", "string", 30_000, "gpc0"));
    const large = entryOf(Buffer.alloc(20_000, "k"), [1]);
    expect(writer.update(1, large)).toBe(false);
    expect(bench.sent()).toHaveLength(0);
    bench.feed(COUNTS, frame(0x80, u32(1), "k".repeat(20_000), 1));
    expect(writer.update(1, large)).toBe(true);
    const { updates } = Bench.established().feed(bench.sent()).peer;
    expect(updates).toMatchObject([{ key: "k".repeat(20_000) }]);
  });

  test("bytes that were taken stay as they are while more are written", () => {
    const bench = Bench.established();
    const writer = bench.peer.output.table(1, counts);
    const entry = entryOf(key, []);
    const taken = [];
    for (let id = 0; id < 40_000; id++) {
      entry.values[0] = id;
      writer.update(id, entry);
      if (bench.peer.output.isFull || id % 17_000 === 0) taken.push(bench.sent());
    }
    const { updates } = Bench.established().feed(...taken, bench.sent()).peer;
    expect(updates.filter(({ id, values }, at) => id === at && values[0] === at)).toHaveLength(
      40_000,
    );
  });
});

test("a long stream reads the same in one chunk as byte by byte, right or wrong", () => {
  const value = fc.oneof(
    { weight: 6, arbitrary: fc.nat(3000).map(BigInt) },
    fc.nat(40).chain((bits) => fc.bigInt(0n, 1n << BigInt(bits))),
  );
  const update = fc.record({
    type: fc.constantFrom(0x80, 0x81, 0x85, 0x86),
    word: fc.nat().map((half) => 2 * half),
    key: fc.string({ unit: fc.constantFrom("a", "\xff", "b", "\0"), maxLength: 12 }),
    values: fc.array(value, { minLength: 4, maxLength: 5 }),
  });
  const updates = fc.array(update, { minLength: 100, maxLength: 200 });
  const property = fc.property(updates, fc.nat(300), fc.boolean(), (list, cutAt, isText) => {
    const frames = list.map(({ type, word, key, values }, at) =>
      frame(
        type,
        ...(type === 0x80 || type === 0x85 ? [u32(word)] : []),
        ...(type >= 0x85 ? [u32(word)] : []),
        isText ? key : u32(word),
        ...values.slice(0, at === cutAt ? 3 : 5).map(varint),
      ),
    );
    const [gpc0, rate] = [2 ** 2, 2 ** 10];
    const keyShape = isText ? [6, 9] : [2, 4];
    const definition = frame(0x82, 1, "/t", ...keyShape, gpc0 + rate, 60_000, 10, 1000);
    const stream = Buffer.concat([definition, ...frames]);
    const whole = Bench.established().feed(stream);
    const split = Bench.established().feed(...bytewise(stream));
    expect(whole.peer.updates).toHaveLength(Math.min(cutAt, list.length));
    expect(whole.peer.updates).toEqual(split.peer.updates);
    expect(whole.end?.code).toBe(split.end?.code);
  });
  fc.assert(property, { seed: 1, numRuns: 30 });
});
