/** Reads text as editors and shells save it: UTF-8 or UTF-16, marked or not, with any line ending. */
import { TextDecoder } from "node:util";
import { badLine, MAX_LINE_LENGTH } from "./format.js";

/** Our inputs begin with ASCII, so a zero byte tells UTF-16 even without a mark. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first > 0 && second === 0)) return "utf-16le";
  return (first === 0xfe && second === 0xff) || (first === 0 && second > 0) ? "utf-16be" : "utf-8";
}

/**
 * Yields the lines of each chunk. Bytes that are not of the encoding become U+FFFD. `onEnd` is called
 * before the last line, which is what follows the last line ending.
 */
export async function* readLines(
  chunks: AsyncIterable<Buffer>,
  onEnd?: () => void,
): AsyncGenerator<string[]> {
  let decoder: TextDecoder | undefined;
  let start = Buffer.alloc(0);
  let rest = "";
  let endedInCr = false;
  for await (let chunk of chunks) {
    if (!decoder) {
      chunk = start = Buffer.concat([start, chunk]);
      if (start.length < 2) continue;
      if (start[0] === 0x1f && start[1] === 0x8b)
        throw badLine("is compressed: pipe it through zcat");
      decoder = new TextDecoder(encodingOf(start));
    }
    const text = decoder.decode(chunk, { stream: true });
    if (text === "") continue;
    const lines = text.slice(endedInCr && text.startsWith("\n") ? 1 : 0).split(/\r\n|[\r\n]/);
    endedInCr = text.endsWith("\r");
    lines[0] = rest + lines[0];
    if (lines[0].length > MAX_LINE_LENGTH)
      throw badLine(`is over ${MAX_LINE_LENGTH} characters long`);
    rest = lines.pop() ?? "";
    yield lines;
  }
  onEnd?.();
  yield [rest + (decoder?.decode() ?? start.toString())];
}
