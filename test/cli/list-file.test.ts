// Lists of keys, as people and spreadsheets save them.
import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { readList } from "../../src/cli/admin/list-file.js";

const IP = { keyType: "ip", keySize: 4 } as const;
const STRING = { keyType: "string", keySize: 33 } as const;
const [A, B] = ["192.0.2.1", "192.0.2.2"];

const read = (file: string | Buffer, shape: typeof IP | typeof STRING, column?: string) =>
  readList(Readable.from([Buffer.from(file)]), shape, column);

test.for<[string, string | Buffer, string?]>([
  ["comments and blank lines", `# a, "b\n\n${A}  # c, d\n; e\n// f\n  ${B} ; g`],
  ["commas in comments", `${A} # scan, seen by 10.0.0.5\n${B} # spam, again`],
  ["a quoted line like a comment", `${A},"see ticket\n#123"\n${B},"x"`],
  ["comments without a space", `${A}#a\n//b\n${B}//c`],
  ["a fence around them", `\`\`\`text\n${A}\n${B}\n\`\`\`\n`],
  ["a title that begins with a date", `2026-01-02 bans\n${A}\n${B}`],
  ["a date as the title", `2.1.2026\n${A}\n${B}`],
  ["a Markdown table", `| ip | why |\n|:--|---|\n| ${A} | x |\n| ${B} | y |`, "ip"],
  ["a mark and CRLF", `\uFEFF${A}\r\n${B}\r\n`],
  ["UTF-16", Buffer.from(`\uFEFFip\twhy\r\n${A}\té\r\n${B}\t\r\n`, "utf16le")],
  ["a title and a header", `Bans, by day\n\nwhen,ip,why\n1,${A},"a, ""b""\nc"\n,,\n2,"${B}",`],
  ["semicolons", `sep=;\nscore;address\n1,5;${A}\n;;\n2,5; ${B}\n`],
  ["Latin-1 beside the keys", Buffer.from(`${A};Müller\n${B};x`, "latin1")],
  ["counts from uniq", `     12 ${A}\n      3 ${B}\n`],
  ["two files joined", `ip,why\n${A},x\n\uFEFFip,why\n${B},y\n`],
  ["a column by name", `to,Source IP\n${B},${A}\n${A},${B}`, "source ip"],
  ["one column by name", `Source IP\n${A}\n${B}`, "Source IP"],
  ["a column by number", `to,from\n${B},${A}\n${A},${B}`, "2"],
])("reads addresses with %s", async ([, file, column]) => {
  expect((await read(file, IP, column)).keys).toEqual([A, B]);
});

test.for<[string, string[], string?]>([
  ["# users\nann lee\nbo#b # gone\na,b\n", ["ann lee", "bo#b", "a,b"]],
  ['Report\nid;user\n1;"a;b"\n2;c\n', ["a;b", "c"], "user"],
  ['name,why\n"Team #1",x\n', ["Team #1"], "name"],
  ["```\n//a\n---\n```\n", ["//a", "---"]],
  ["Mozilla/5.0 (a; b)\n", ["Mozilla/5.0 (a; b)"], "0"],
])("reads strings from %j", async ([file, keys, column]) => {
  expect((await read(file, STRING, column)).keys).toEqual(keys);
});

test.for<[string | Buffer, typeof IP | typeof STRING, string, string?]>([
  [`${A}\n\n# x\n192.0.2.999\n`, IP, 'line 4: "192.0.2.999": a key of type ip'],
  [`192.0.2.999\n${A}`, IP, "line 1: "],
  [`bad.example\n${A}`, IP, "line 1: "],
  [`2001:db8::1\n${A}`, IP, "line 1: "],
  [`ip,why\n${A},"a\nb"\nx\x1b,c`, IP, 'line 4: "x\\e"'],
  [`${A}\n192.0.2.0/24 ; SBL1`, IP, "docs/recipes.md#ban-a-range"],
  [`${A} - ${B}`, IP, "#ban-a-range"],
  [`${A} - ${B}`, IP, "#ban-a-range", "1"],
  ["192.0.2.0 255.255.255.0", IP, "#ban-a-range"],
  [`${A}\n192.0.2.*`, IP, "#ban-a-range"],
  [`${A}\n2001:db8::1`, IP, "type ipv6"],
  [`${A}:4711`, IP, `write it as ${A}`],
  ["192.0.2.0/24", STRING, "docs/recipes.md#ban-a-range"],
  [`${A}\n${A},${B}`, IP, "line 2 has both"],
  [`ip,why\n${A},x\n,y`, IP, "line 3 has no key in column 1"],
  [`${A},x\n${B},"y\n${A},z`, IP, "line 2: a quote is not closed"],
  [`ip,why\n${A},x`, IP, 'no column is named "src" (line 1 has "ip", "why")', "src"],
  ["user,why\nann,x", STRING, "choose one with --column"],
  [Buffer.from("ann\nmüller", "latin1"), STRING, "line 2 is neither UTF-8"],
  ["PK\x03\x04\0\0", STRING, "save a spreadsheet as CSV"],
  ["when,why\n2026-01-05,x", IP, "no column has a key of type ip"],
  ["# nothing\n", IP, "no keys"],
])("refuses %j", async ([file, shape, message, column]) => {
  await expect(read(file, shape, column)).rejects.toThrow(message);
});

test.for<[string, string[]]>([
  ["ann\nCORP\\tom\nCORP\\rita", [expect.stringMatching(/^line 2: .* escape.*1 more line\)$/)]],
  [`ann\n${"x".repeat(33)}`, [expect.stringMatching(/^line 2: .* len of 32/)]],
  [`CORP\\\\tom\nann\\ lee\nJ\\xC3\\xBC\n${"x".repeat(32)}`, []],
])("says when a key of %j is not stored as it is written", async ([file, notes]) => {
  expect((await read(file, STRING)).notes).toEqual(notes);
});
