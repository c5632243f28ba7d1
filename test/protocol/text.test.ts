import * as fc from "fast-check";
import { expect, test } from "vitest";
import { formatKey, KeyTextError, parseKey } from "../../src/protocol/key-text.js";
import { escapeText, toWireText, unescapeText } from "../../src/protocol/text.js";
import { hex, latin1 } from "./wire.js";

const SIZES = { integer: 4, ip: 4, ipv6: 16, string: 9, binary: 3 } as const;
type KeyType = keyof typeof SIZES;
const parse = (keyType: KeyType, text: string) =>
  parseKey({ keyType, keySize: SIZES[keyType] }, text);

test.for(Object.keys(SIZES) as KeyType[])(
  "every %s key is printable and parses back",
  (keyType) => {
    // Mostly zeros, for the runs that IPv6 cuts.
    const group = fc.oneof(
      { arbitrary: fc.constant(0), weight: 3 },
      fc.constant(0xffff),
      fc.nat(0xffff),
    );
    const keys =
      keyType === "string"
        ? fc.uint8Array({ min: 1, maxLength: 8 }).map((bytes) => Buffer.from(bytes))
        : fc
            .array(group, { minLength: 8, maxLength: 8 })
            .map((groups) => Buffer.from(Uint16Array.from(groups).buffer, 0, SIZES[keyType]));
    const property = fc.property(keys, (key) => {
      const text = formatKey(keyType, key);
      expect(text).toMatch(/^[ -~]*$/);
      expect(parse(keyType, text)).toEqual(key);
    });
    fc.assert(property, { seed: 1, numRuns: 500 });
  },
);

test.for([
  ["integer", "-1", "ffffffff"],
  ["ipv6", "10.0.0.1", "00000000 00000000 0000ffff 0a000001"],
  ["ipv6", "FE80:0::1", "fe800000 00000000 00000000 00000001"],
  ["string", "é b", "c3a9 20 62"],
  ["string", "1234567890", "31323334 35363738"],
  ["binary", "aB", "ab0000"],
] as const)("the %s key %s is %s", ([keyType, text, bytes]) => {
  expect(parse(keyType, text)).toEqual(hex(bytes));
});

test.for([
  ["integer", ["", "4294967296", "1.5", "0x10"]],
  ["ip", ["1.2.3", "1.2.3.256", "01.2.3.4", "::1"]],
  ["ipv6", ["", "1", "1::2::3", "1:2:3:4:5:6:7", "1:2:3:4::5:6:7:8", ":::", "::g", "::1.2.3"]],
  ["string", ["a\\", "\\q", "\\x4", "\\x00"]],
  ["binary", ["abc", "zz"]],
] as const)("bad %s keys are refused", ([keyType, texts]) => {
  for (const text of texts) expect(() => parse(keyType, text), text).toThrow(KeyTextError);
});

test("any bytes become printable ASCII and come back", () => {
  const bytes = String.fromCharCode(...Array(256).keys());
  expect(escapeText(bytes)).toMatch(/^[ -~]+$/);
  expect(unescapeText(escapeText(bytes))).toBe(bytes);
  expect(escapeText(toWireText("é = \x1b[2J\n"))).toBe("\\xC3\\xA9 = \\e[2J\\n");
  expect(formatKey("string", latin1("a =b"))).toBe("a\\ \\=b");
});
