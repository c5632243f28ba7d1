// Builds frames without the encoder, and records what a session tells its listener.
import { dataTypeNamed } from "../../src/protocol/data-types.js";
import type { KeyType, TableDefinition } from "../../src/protocol/definition.js";
import { Entry, UNTIMED, WORDS_PER_VALUE } from "../../src/protocol/entry.js";
import type { CloseReason } from "../../src/protocol/errors.js";
import type { Hello } from "../../src/protocol/handshake.js";
import type { PeerListener, PeerOutput } from "../../src/protocol/peer.js";
import { Session } from "../../src/protocol/session.js";

export const HELLO = "HAProxyS 2.1\nstickd\nlb1 42 1\n";
export const hex = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");
export const latin1 = (text: string) => Buffer.from(text, "latin1");

export function varint(value: number | bigint): Buffer {
  let rest = BigInt(value);
  if (rest < 240n) return Buffer.of(Number(rest));
  const bytes = [(rest | 0xf0n) & 0xffn];
  for (rest = (rest - 240n) >> 4n; rest >= 128n; rest = (rest - 128n) >> 7n) {
    bytes.push((rest | 0x80n) & 0xffn);
  }
  return Buffer.from([...bytes, rest].map(Number));
}

export const u32 = (value: number) => hex(value.toString(16).padStart(8, "0"));

/** A number is a varint, a string is its length and bytes, a buffer is itself. */
type Part = number | bigint | string | Buffer;

export function body(...parts: Part[]): Buffer {
  return Buffer.concat(
    parts.flatMap((part) => {
      if (typeof part === "string") return [varint(part.length), latin1(part)];
      return Buffer.isBuffer(part) ? part : varint(part);
    }),
  );
}

export function frame(type: number, ...parts: Part[]): Buffer {
  const content = body(...parts);
  return Buffer.concat([Buffer.of(10, type), varint(content.length), content]);
}

/** `store` is as in haproxy.cfg, in bit order, with spaces between items and periods in ms. */
export function table(name: string, keyType: KeyType, keySize: number, store: string) {
  const fields = store.split(" ").map((item) => {
    const [typeName, ...parameters] = item.split(/[(,)]/);
    const type = dataTypeNamed(typeName)!;
    const length = type.isArray ? Number(parameters.shift()) : 1;
    return { type, length, periodMs: Number(parameters[0] ?? 0) };
  });
  return { name, keyType, keySize, expireMs: 3_600_000, fields };
}

export function entryOf(key: Buffer, values: number[], rest: Partial<Entry> = {}): Entry {
  const entry = new Entry();
  entry.values.set(values);
  // Off the start of its buffer, as keys in a table's rows are.
  const keyBytes = Buffer.concat([Buffer.of(1, 2, 3), key, Buffer.of(4)]);
  return Object.assign(entry, { keyBytes, keyStart: 3, keyLength: key.length }, rest);
}

export interface Update {
  table: string;
  id: number;
  /** One character per byte. */
  key: string;
  ttlMs?: number;
  values: number[];
  serverKey?: string;
}

export class Recorder implements PeerListener {
  readonly definitions: TableDefinition[] = [];
  readonly updates: Update[] = [];
  readonly events: string[] = [];

  constructor(readonly output: PeerOutput) {}

  define(_tableId: number, definition: TableDefinition) {
    this.definitions.push(definition);
    const words = definition.fields.reduce(
      (sum, { type, length }) => sum + WORDS_PER_VALUE[type.kind] * length,
      0,
    );
    const update = (id: number, entry: Entry) => {
      const { keyBytes, keyStart, keyLength, ttlMs, serverKey } = entry;
      this.updates.push({
        table: definition.name,
        id,
        key: String.fromCharCode(...keyBytes.subarray(keyStart, keyStart + keyLength)),
        ttlMs: ttlMs === UNTIMED ? undefined : ttlMs,
        values: [...entry.values.subarray(0, words)],
        serverKey,
      });
    };
    return { update };
  }

  acknowledged(tableId: number, updateId: number) {
    this.events.push(`ack ${tableId} ${updateId}`);
  }

  resyncRequested() {
    this.events.push("resync");
  }

  lessonEnded(end: string) {
    this.events.push(end);
  }

  lessonConfirmed() {
    this.events.push("confirmed");
  }

  closed() {
    this.events.push("closed");
  }
}

/** A session on a clock of its own, with nothing behind it. */
export class Bench {
  readonly session: Session;
  readonly unusable: string[] = [];
  hello?: Hello;
  peer!: Recorder;
  end?: CloseReason;
  nowMs = 0;

  constructor(ownHello?: Hello) {
    this.session = new Session(
      {
        open: (hello, output) => {
          this.hello = hello;
          return (this.peer = new Recorder(output));
        },
        unusableTable: (name, reason) => this.unusable.push(`${name}: ${reason}`),
        closed: (reason) => (this.end = reason),
      },
      0,
      ownHello,
    );
  }

  static established(hello = HELLO): Bench {
    const bench = new Bench().feed(latin1(hello));
    bench.sent();
    return bench;
  }

  feed(...chunks: Buffer[]): this {
    for (const chunk of chunks) this.session.receive(chunk, this.nowMs);
    return this;
  }

  sent(): Buffer {
    return this.session.take(this.nowMs) ?? Buffer.alloc(0);
  }

  /** Ticks up to a time, as the shell would, and leaves the output untaken. */
  runTo(endMs: number): this {
    while (this.nowMs < endMs) this.session.tick((this.nowMs += 250));
    return this;
  }
}

export const bytewise = (bytes: Buffer) => [...bytes].map((byte) => Buffer.of(byte));
