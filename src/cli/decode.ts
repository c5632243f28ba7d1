/** `stickd decode`: explains captured peers bytes. It needs no running stickd. */
import type { Command } from "commander";
import { bytesOfCapture } from "../admin/transfer/capture.js";
import { explain, type Message, type WireValue } from "../admin/transfer/explain.js";
import { badLine } from "../admin/transfer/format.js";
import { withInput, type Input } from "./input.js";
import { standardOutput, type Text } from "./output.js";

type Detail = string | number | string[] | undefined;

const MAX_INPUT_MIB = 256;

const EXAMPLES = `
The input is what one side of a connection sent, as bytes or in hexadecimal.

Examples:
  stickd decode lb1-to-stickd.bin
  echo "00 00 00 04" | stickd decode
  stickd decode capture.hex --json`;

const COLUMNS = [
  { title: "OFFSET", align: "right" },
  { title: "BYTES", align: "right" },
  { title: "MESSAGE" },
  { title: "CONTENT" },
] as const;

const GLOSSES = new Map([
  ["resync", "asks for all entries"],
  ["finished", "ends a lesson; the sender's tables are complete"],
  ["partial", "ends a lesson; the sender's tables may be incomplete"],
  ["confirm", "has received the end of a lesson"],
]);

async function readCapture({ chunks }: Input): Promise<Buffer> {
  const held = [];
  let sizeBytes = 0;
  for await (const chunk of chunks) {
    sizeBytes += chunk.length;
    if (sizeBytes > MAX_INPUT_MIB << 20) throw badLine(`it is over ${MAX_INPUT_MIB} MiB`);
    held.push(chunk);
  }
  const bytes = bytesOfCapture(Buffer.concat(held));
  if (bytes.length === 0) throw badLine("it is empty");
  return bytes;
}

function isFault({ type }: Message): boolean {
  return type === "invalid" || type === "truncated";
}

function formatValue(value: WireValue): string {
  if (value === null || typeof value !== "object") return String(value ?? "-");
  return `curr:${value.curr},prev:${value.prev},age:${value.ageMs}ms`;
}

function rowOf(message: Message): Text[] {
  const {
    offset,
    sizeBytes,
    type,
    data = {},
    message: text = GLOSSES.get(type),
    ...rest
  } = message;
  const words = [
    ...Object.entries(rest as Record<string, Detail>).flatMap(([name, value]) =>
      value === undefined ? [] : `${name}=${String(value)}`,
    ),
    ...Object.entries(data).map(([name, value]) => `${name}=${formatValue(value)}`),
    ...(text === undefined ? [] : [text]),
  ];
  const style = isFault(message) || type === "error" ? "red" : "cyan";
  return [offset, sizeBytes, { text: type, style }, words.join(" ")];
}

async function decode(
  path: string | undefined,
  flags: { json?: boolean },
  command: Command,
): Promise<void> {
  const bytes = await withInput(command, path, readCapture);
  let fault: Message | undefined;
  function* messages<T>(present: (message: Message) => T): Generator<T> {
    for (const message of explain(bytes)) {
      if (isFault(message)) fault ??= message;
      yield present(message);
    }
  }
  const output = standardOutput();
  await (flags.json
    ? output.jsonList("messages", messages(Object))
    : output.table(COLUMNS, messages(rowOf)));
  if (!fault) return;
  process.exitCode = 1;
  process.stderr.write(`stickd: at offset ${fault.offset}: ${fault.message ?? ""}\n`);
}

export function addDecodeCommand(program: Command): void {
  program
    .command("decode")
    .description("explain captured bytes of the peers protocol")
    .argument("[file]", "default: standard input")
    .option("--json", "print the messages as JSON")
    .addHelpText("after", EXAMPLES)
    .action(decode);
}
