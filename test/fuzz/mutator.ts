/** Turns valid input into input that is nearly valid. All chance comes from the dice. */
import { ByteWriter } from "../../src/records/bytes.js";
import { latin1, varint } from "../protocol/wire.js";
import type { Dice } from "../simulation/clock.js";

/** What a format is made of, so that one piece can be put in the place of another. */
export interface Dialect {
  /** Matches a piece, one character per byte. */
  readonly piece: RegExp;
  readonly tokens: readonly Buffer[];
  /** A number in the place of a number gets past the syntax, to the code that uses it. */
  readonly numbers?: { readonly piece: RegExp; readonly tokens: readonly Buffer[] };
}

const EDGES = [0n, 7n, 8n, 12n, 16n, 24n, 31n, 32n, 43n, 46n, 47n, 53n, 63n, 64n].flatMap((bits) =>
  [-1n, 0n, 1n].map((near) => 2n ** bits + near),
);
const NUMBERS = [...EDGES, ...Array.from({ length: 28 }, (_, n) => BigInt(n)), 100n, 101n, 640n];
const NAMES = ["", "\0", "\x1b[2J", "\xff\xfe", "a b", "\\", "=", "/", "__proto__", "constructor"];

function leb128(value: bigint): Buffer {
  const bytes = [];
  for (; value >= 128n; value >>= 7n) bytes.push(Number(value & 127n) | 128);
  return Buffer.of(...bytes, Number(value));
}

function binary(encode: (value: bigint) => Buffer, piece: RegExp, more: Buffer[] = []): Dialect {
  const names = [...NAMES, "x".repeat(300)].map((name) =>
    Buffer.concat([encode(BigInt(name.length)), latin1(name)]),
  );
  const tokens = NUMBERS.map(encode);
  return { piece, tokens: [...tokens, ...names, ...more], numbers: { piece, tokens } };
}

function float(value: number): Buffer {
  const writer = new ByteWriter();
  writer.float(value);
  return Buffer.from(writer.bytes.subarray(0, writer.at));
}

export const WIRE = binary(varint, /[\xf0-\xff][\x80-\xff]*[^]|[^]/g);
export const RECORDS = binary(
  leb128,
  /[\x80-\xff]*[^]/g,
  [NaN, 1e300, -1e300, 2 ** 53, -1, 0.5].map(float),
);

/** `words` are the format's own. */
export function textual(words: readonly string[]): Dialect {
  const odd = ["-1", "1e9", "1e999", "0.5", "9".repeat(400), "x".repeat(70_000), "(".repeat(3000)];
  const marks = [..."\"'#$,:;()[]{}%\t\r\n", "\\x", "\\x00", "\\xff", "\\u0000", "\xef\xbb\xbf"];
  const tokens = [...NUMBERS.map(String), ...NAMES, ...odd, ...marks, ...words, ...words];
  const numbers = { piece: /\b\d+/g, tokens: NUMBERS.map((each) => latin1(String(each))) };
  return { piece: /[\w./-]+/g, tokens: tokens.map(latin1), numbers };
}

function mutateOnce(dice: Dice, bytes: Buffer, dialect: Dialect): Buffer {
  const isNumber = dice.chance(0.4);
  const { piece, tokens } = (isNumber && dialect.numbers) || dialect;
  const at = dice.between(0, bytes.length);
  const end = Math.min(bytes.length, at + dice.between(1, 16));
  const put = (from: number, to: number, ...parts: Buffer[]) =>
    Buffer.concat([bytes.subarray(0, from), ...parts, bytes.subarray(to)]);
  const token = dice.pick(tokens);
  const pieces = [...bytes.toString("latin1").matchAll(piece)];
  if (pieces.length > 0 && (isNumber || dice.chance(0.5))) {
    const { index, 0: old } = dice.pick(pieces);
    return put(index, index + old.length, dice.chance(0.8) ? token : latin1(dice.pick(pieces)[0]));
  }
  return dice.pick([
    () => put(at, at + 1, Buffer.of((bytes[at] ?? 0) ^ (1 << dice.between(0, 7)))),
    () => put(at, at + 1, Buffer.of(dice.between(0, 255))),
    () => put(at, at + token.length, token),
    () => put(at, at, token),
    () => put(at, end),
    () => put(at, at, ...Array<Buffer>(dice.pick([1, 2, 200])).fill(bytes.subarray(at, end))),
    () => bytes.subarray(0, at),
  ])();
}

/** One change, or a few. It leaves `bytes` as they are. */
export function mutate(dice: Dice, bytes: Buffer, dialect: Dialect): Buffer {
  do bytes = mutateOnce(dice, bytes, dialect);
  while (dice.chance(0.2));
  return bytes;
}

/** Changes, drops, repeats or moves a few of the frames, lines or messages of an input. */
export function mutateList<T>(dice: Dice, items: readonly T[], change: (item: T) => T): T[] {
  const list = [...items];
  do {
    const [at, to] = [0, 0].map(() => dice.between(0, list.length - 1));
    if (list.length < 2 || dice.chance(0.75)) list[at] = change(list[at]);
    else if (dice.chance(0.5)) list.splice(to, 0, list[at]);
    else list.splice(to, 0, ...list.splice(at, 1).slice(dice.between(0, 1)));
  } while (dice.chance(0.4));
  return list;
}

export function mutateLines(dice: Dice, text: string, dialect: Dialect): Buffer {
  const lines = text.split(/(?<=\n)/).map(latin1);
  return Buffer.concat(mutateList(dice, lines, (line) => mutate(dice, line, dialect)));
}

/** Cuts bytes as a socket might. */
export function chunksOf(dice: Dice, bytes: Buffer): Buffer[] {
  const chunks = [];
  for (let at = 0; at < bytes.length;) {
    chunks.push(bytes.subarray(at, (at += dice.between(1, dice.pick([3, 100, 5000])))));
  }
  return chunks;
}
