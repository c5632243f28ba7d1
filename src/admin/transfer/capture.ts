/** Gets the bytes of a capture out of what was saved: the bytes themselves, or hexadecimal text. */
import { TextDecoder } from "node:util";
import { badLine, quote } from "./format.js";

/** The first bytes of pcap files, in both byte orders and resolutions, and of pcapng. */
const PCAP = /^(d4c3b2a1|a1b2c3d4|4d3cb2a1|a1b23c4d|0a0d0d0a....0000)/;

/** A hello, or the status that answers one. */
export const HANDSHAKE = /^(HAProxyS|[235]0\d\r?\n)/;

/** A line without the offset and the text column that `xxd` and `hexdump -C` add. */
function withoutMargins(line: string, isCanonical: boolean): string {
  if (isCanonical) return line.slice(8).split("|")[0];
  return /^[\da-f]{8}: (.*?)(?: {2}|$)/i.exec(line)?.[1] ?? line;
}

function fromHex(text: string): Buffer {
  const isCanonical = /^0{8} {2}[\da-f]{2} .*\|/i.test(text);
  const lines = text.split(/\r\n|[\r\n]/).map((line, index) => {
    if (line === "*") throw badLine(`line ${index + 1} stands for left-out bytes: use hexdump -Cv`);
    const digits = withoutMargins(line, isCanonical).replace(/0x|\\x|[\s,:]/gi, "");
    if (/^[\da-f]*$/i.test(digits)) return digits;
    throw badLine(`line ${index + 1} is neither peers bytes nor hexadecimal: ${quote(line)}`);
  });
  const digits = lines.join("");
  if (digits.length % 2 === 0) return Buffer.from(digits, "hex");
  throw badLine(`there are ${digits.length} hexadecimal digits, so half a byte is missing`);
}

export function bytesOfCapture(saved: Buffer): Buffer {
  if (PCAP.test(saved.toString("hex", 0, 8))) {
    throw badLine("this is a pcap file: extract one direction of the stream, as with tcpflow -r");
  }
  if (saved[0] === 0x16 && saved[1] === 0x03) throw badLine("this is TLS, which cannot be decoded");
  if (HANDSHAKE.test(saved.toString("latin1", 0, 8))) return saved;
  const isUtf16 = saved[0] === 0xff && saved[1] === 0xfe;
  const text = new TextDecoder(isUtf16 ? "utf-16le" : "utf-8").decode(saved);
  // Every message has a byte that is not text among its first two.
  return /[^\t\r\n -~]/.test(text.slice(0, 256)) || text === "\n" ? saved : fromHex(text);
}
