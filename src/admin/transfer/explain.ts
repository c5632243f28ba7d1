/** Explains one direction of a peers connection, message by message, with the sidecar's own decoder. */
import { Decoder } from "../../protocol/decoder.js";
import { readDefinition } from "../../protocol/definition-codec.js";
import { formatField, type TableDefinition } from "../../protocol/definition.js";
import { UNTIMED, type Entry } from "../../protocol/entry.js";
import { PeerError } from "../../protocol/errors.js";
import { checkStatus, LineReader, parseHello } from "../../protocol/handshake.js";
import { formatKey } from "../../protocol/key-text.js";
import { MAX_FRAME_BYTES } from "../../protocol/limits.js";
import * as Wire from "../../protocol/messages.js";
import { Reader } from "../../protocol/reader.js";
import { escapeText, escapeWord } from "../../protocol/text.js";
import { ageFromWire, slotsOf, type Slot } from "../../sync/index.js";
import { HANDSHAKE } from "./capture.js";

export type WireValue = number | string | null | { curr: number; prev: number; ageMs: number };

interface Meaning {
  /** `invalid` and `truncated` are faults of the capture; `error` is a message that a peer sent. */
  readonly type: string;
  readonly message?: string;
  readonly data?: Record<string, WireValue>;
  readonly [field: string]: unknown;
}

export type Message = Meaning & { readonly offset: number; readonly sizeBytes: number };

function valueOf({ values, serverKey }: Entry, { kind, word }: Slot): WireValue {
  switch (kind) {
    case "rate":
      return { curr: values[word + 1], prev: values[word + 2], ageMs: ageFromWire(values[word]) };
    case "counter64": {
      const value = (BigInt(values[word + 1]) << 32n) + BigInt(values[word]);
      return value <= Number.MAX_SAFE_INTEGER ? Number(value) : String(value);
    }
    case "serverId":
      return values[word] | 0;
    case "serverKey":
      return serverKey === undefined ? null : escapeWord(serverKey);
    default:
      return values[word];
  }
}

function updatesOf(definition: TableDefinition): (updateId: number, entry: Entry) => Meaning {
  const slots = slotsOf(definition.fields, (type, element, periodMs) => {
    return { type, kind: type.kind, element, periodMs, column: 0, startColumn: 0 };
  });
  const names = slots.map(({ type, element }) => type.name + (type.isArray ? `[${element}]` : ""));
  return (updateId, entry) => {
    const { keyBytes, keyStart, keyLength, ttlMs } = entry;
    return {
      type: "update",
      table: escapeWord(definition.name),
      updateId,
      key: formatKey(definition.keyType, keyBytes.subarray(keyStart, keyStart + keyLength)),
      expireMs: ttlMs === UNTIMED ? undefined : ttlMs,
      data: Object.fromEntries(slots.map((slot, at) => [names[at], valueOf(entry, slot)])),
    };
  };
}

function problem(error: unknown): Meaning {
  if (!(error instanceof PeerError)) throw error;
  const details = Object.entries(error.details).map(
    ([name, value]) => `${name}: ${escapeText(String(value))}`,
  );
  const message = error.message + (details.length > 0 ? ` (${details.join(", ")})` : "");
  return {
    type: /^(PEER|REFUSED)_/.test(error.code) ? "error" : "invalid",
    code: error.code,
    message,
  };
}

function truncated(what: string): Meaning {
  return { type: "truncated", message: `the input ends inside ${what}` };
}

/** The decoder passes over repeated definitions and switches, which a reader wants to see. */
function tableChange(type: number, body: Reader): Meaning {
  const tableId = body.varint32();
  if (type === Wire.SWITCH) return { type: "switch", tableId };
  const parsed = readDefinition(body);
  if (parsed.kind === "unusable") {
    const message = `${parsed.reason}, so its updates are passed over`;
    return { type: "define", table: escapeWord(parsed.name), tableId, message };
  }
  const { name, keyType, keySize, expireMs, fields } = parsed.definition;
  const store = fields.map(formatField);
  return { type: "define", table: escapeWord(name), tableId, keyType, keySize, expireMs, store };
}

class Interpreter {
  private meaning: Meaning = { type: "skipped" };
  private readonly decoder = new Decoder({
    control: (type) => (this.meaning = { type }),
    acknowledged: (tableId, updateId) => (this.meaning = { type: "ack", tableId, updateId }),
    unusableTable: () => undefined,
    define: (_tableId, definition) => {
      const describe = updatesOf(definition);
      return { update: (updateId, entry) => (this.meaning = describe(updateId, entry)) };
    },
  });

  read(messageClass: number, messageType: number, body: Reader): Meaning {
    const { at } = body;
    this.meaning = { type: "skipped", messageClass, messageType };
    try {
      this.decoder.frame(messageClass, messageType, body, 0);
      this.decoder.release(0);
    } catch (error) {
      return problem(error);
    }
    body.at = at;
    const isChange = messageType === Wire.DEFINE || messageType === Wire.SWITCH;
    return messageClass === Wire.CLASS_TABLE && isChange
      ? tableChange(messageType, body)
      : this.meaning;
  }
}

function handshake(bytes: Buffer): Message {
  const isHello = bytes[0] === "H".charCodeAt(0);
  const reader = new LineReader(isHello ? "BAD_HELLO" : "BAD_STATUS");
  let end = 0;
  const message = (meaning: Meaning): Message => ({ offset: 0, sizeBytes: end, ...meaning });
  try {
    for (let next = reader.read(bytes, 0); next !== undefined; next = reader.read(bytes, end)) {
      end = next;
      if (!isHello) {
        checkStatus(reader.lines[0]);
        return message({ type: "accepted", status: Number(reader.lines[0]) });
      }
      const hello = parseHello(reader.lines);
      if (!hello) continue;
      const names = { caller: escapeWord(hello.caller), called: escapeWord(hello.called) };
      return message({ type: "hello", ...hello, ...names });
    }
  } catch (error) {
    return message(problem(error));
  }
  end = bytes.length;
  return message(truncated("the handshake"));
}

/** Points the reader at the body of the frame, or says why there is none to read. */
function openFrame(bytes: Buffer, offset: number, body: Reader): Meaning | undefined {
  if (bytes[offset] === Wire.CLASS_RESERVED) return problem(new PeerError("RESERVED_CLASS"));
  let bodyBytes = 0;
  body.open(bytes, offset, bytes.length);
  try {
    body.skip(2);
    if (bytes[offset + 1] >= Wire.FIRST_TYPE_WITH_BODY) bodyBytes = body.size();
  } catch (error) {
    const isCut = error instanceof PeerError && error.code === "TRUNCATED_MESSAGE";
    return isCut ? truncated("the header of a message") : problem(error);
  }
  const sizeBytes = body.at - offset + bodyBytes;
  if (sizeBytes > MAX_FRAME_BYTES) {
    return problem(new PeerError("FRAME_TOO_LARGE", { sizeBytes, limitBytes: MAX_FRAME_BYTES }));
  }
  if (offset + sizeBytes > bytes.length) {
    return truncated(`a message, after ${bytes.length - offset} of its ${sizeBytes} bytes`);
  }
  body.end = offset + sizeBytes;
  return undefined;
}

/** Goes on after a bad message as long as it is clear where the next one begins. */
export function* explain(bytes: Buffer): Generator<Message> {
  let offset = 0;
  if (HANDSHAKE.test(bytes.toString("latin1", 0, 8))) {
    const first = handshake(bytes);
    yield first;
    if (first.type === "invalid") return;
    offset = first.sizeBytes;
  }
  const interpreter = new Interpreter();
  const body = new Reader();
  while (offset < bytes.length) {
    const fault = openFrame(bytes, offset, body);
    const end = fault ? bytes.length : body.end;
    const meaning = fault ?? interpreter.read(bytes[offset], bytes[offset + 1], body);
    yield { offset, sizeBytes: end - offset, ...meaning };
    offset = end;
  }
}
