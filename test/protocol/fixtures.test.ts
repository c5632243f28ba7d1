// The decoder against bytes that real HAProxy sent, judged by that HAProxy's own `show table`.
import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { DATA_TYPES } from "../../src/protocol/data-types.js";
import type { TableDefinition } from "../../src/protocol/definition.js";
import { formatKey, parseKey } from "../../src/protocol/key-text.js";
import { VERSIONS } from "../support/index.js";
import { Bench, bytewise, hex, latin1, type Recorder, type Update } from "./wire.js";

/** A line of `show table` without its address, use count and lifetime. */
function print({ keyType, fields }: TableDefinition, update: Update): string {
  const words = [...update.values];
  const next = () => words.shift()!;
  const read = {
    counter: next,
    gauge: next,
    tag: next,
    serverId: () => next() | 0,
    counter64: () => BigInt(next()) + (BigInt(next()) << 32n),
    rate: () => words.splice(0, 3)[1],
    serverKey: () => update.serverKey ?? "-",
  };
  const items = fields.flatMap(({ type, length, periodMs }) =>
    Array.from({ length }, (_, index) => {
      const name = type.isArray ? type.name.replace(/^gp./, `$&${index}`) : type.name;
      return `${name}${periodMs ? `(${periodMs})` : ""}=${read[type.kind]()}`;
    }),
  );
  return [`key=${formatKey(keyType, latin1(update.key))}`, ...items].join(" ");
}

function tablesOf({ definitions, updates }: Recorder): Record<string, string[]> {
  const entries = definitions.map((definition) => {
    const own = updates.filter(({ table }) => table === definition.name);
    const latest = new Map(own.map((update) => [update.key, print(definition, update)]));
    return [definition.name, [...latest.values()].sort()];
  });
  return Object.fromEntries(entries);
}

function decode(...chunks: Buffer[]): Recorder {
  const bench = Bench.established().feed(...chunks);
  expect(bench.end).toBeUndefined();
  return bench.peer;
}

describe.for(VERSIONS)("bytes from HAProxy %s", (version) => {
  const file = new URL(`../../fixtures/wire/haproxy-${version}.json`, import.meta.url);
  const fixture = JSON.parse(readFileSync(file, "utf8"));
  const showTable: Record<string, string[]> = fixture.showTable;
  const live = hex(fixture.live);
  const stream = hex(fixture.live + fixture.lesson);
  const strip = (line: string) => line.replace(/^\S+ | use=\d+ exp=\d+( shard=0)?/g, "");
  const shown = Object.fromEntries(
    Object.entries(showTable).map(([name, lines]) => [name, lines.slice(1).map(strip).sort()]),
  );

  test("live updates give the tables that it shows", () => {
    const peer = decode(live);
    // An empty table is announced only in a lesson.
    expect({ ...tablesOf(peer), "/empty": [] }).toEqual(shown);
    expect(peer.updates.filter(({ ttlMs }) => ttlMs !== undefined)).toEqual([]);
  });

  test("a lesson gives the same tables, with lifetimes", () => {
    const bench = Bench.established().feed(live);
    const { peer } = bench;
    peer.updates.length = 0;
    bench.feed(hex(fixture.lesson));
    expect(tablesOf(peer)).toEqual(shown);
    expect(peer.events).toEqual(["finished"]);

    for (const { table, key, ttlMs } of peer.updates) {
      const definition = peer.definitions.find(({ name }) => name === table)!;
      const text = formatKey(definition.keyType, latin1(key));
      expect(parseKey(definition, text)).toEqual(latin1(key));
      if (definition.expireMs === 0) continue;
      const line = showTable[table].find((each) => each.includes(` key=${text} use=`))!;
      expect(Math.abs(ttlMs! - Number(/ exp=(\d+)/.exec(line)![1]))).toBeLessThan(1000);
    }
  });

  test("every key type and every data type of that version is there", () => {
    const { definitions } = decode(stream);
    expect(new Set(definitions.map(({ keyType }) => keyType)).size).toBe(5);
    const types = new Set(definitions.flatMap(({ fields }) => fields.map(({ type }) => type)));
    expect(types).toEqual(new Set(DATA_TYPES.slice(0, version === "2.6" ? 25 : 27)));
  });

  test("bytewise, or in chunks of any size, they decode as they do whole", () => {
    const summary = (peer: Recorder) =>
      JSON.stringify([peer.definitions, peer.updates, peer.events]);
    const whole = summary(decode(stream));
    expect(summary(decode(...bytewise(stream)))).toBe(whole);
    for (let size = 2; size < stream.length; size += 1 + (size >> 5)) {
      const chunks = [];
      for (let at = 0; at < stream.length; at += size) chunks.push(stream.subarray(at, at + size));
      expect(summary(decode(...chunks)), `chunks of ${size}`).toBe(whole);
    }
  });
});
