/**
 * Strangers' bytes as printable ASCII and back, with the escapes of HAProxy's `show table`. Bytes
 * are held in strings of one character per byte.
 */

const LETTER_OF = new Map([
  ["\t", "t"],
  ["\n", "n"],
  ["\r", "r"],
  ["\x1b", "e"],
  ["\\", "\\"],
  [" ", " "],
  ["=", "="],
]);
const BYTE_OF = new Map([...LETTER_OF].map(([byte, letter]) => [letter, byte]));

function escapeByte(byte: string): string {
  const hex = byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0");
  return `\\${LETTER_OF.get(byte) ?? `x${hex}`}`;
}

/** What a user typed, as the bytes that it has on the wire. */
export function toWireText(text: string): string {
  return Buffer.from(text, "utf8").toString("latin1");
}

/** For logs and messages. */
export function escapeText(bytes: string): string {
  return bytes.replace(/[^ -~]|\\/g, escapeByte);
}

/** For `name=value` listings: spaces and equals signs are escaped too. */
export function escapeWord(bytes: string): string {
  return bytes.replace(/[^!-~]|[\\=]/g, escapeByte);
}

/** Undoes either escape; other characters stand for their UTF-8. Undefined for a bad escape. */
export function unescapeText(text: string): string | undefined {
  let bytes = "";
  // Splitting on a group puts the escapes at the odd places.
  const pieces = toWireText(text).split(/\\(x[\dA-Fa-f]{2}|.?)/s);
  for (const [index, piece] of pieces.entries()) {
    if (index % 2 === 0) {
      bytes += piece;
      continue;
    }
    const byte =
      piece.length === 3 ? String.fromCharCode(parseInt(piece.slice(1), 16)) : BYTE_OF.get(piece);
    if (byte === undefined) return undefined;
    bytes += byte;
  }
  return bytes;
}
