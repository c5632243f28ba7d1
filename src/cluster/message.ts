/** What sidecars say to each other. docs/internals/formats.md gives the layout. */
import { crc32 } from "node:zlib";
import { MAX_PEER_NAME_BYTES } from "../protocol/limits.js";
import { ByteReader, ByteWriter, RecordError } from "../records/bytes.js";
import type { Forgetting, NodeState } from "../records/site.js";
import { MAX_NODES } from "../sync/index.js";

const FORMAT_VERSION = 1;
const ID_BYTES = 32;
const CHECKSUM_BYTES = 4;

/** The earlier release takes so many. */
const MAX_LISTED_SIDECARS = 256;

/** One run of one sidecar. */
export interface Sender {
  /** Random, and kept in the data folder. */
  readonly id: string;
  /** Random, and new at every start. */
  readonly run: number;
}

export interface Header extends Sender {
  /** Counts the messages of this run, so that a gap shows. */
  readonly sequence: number;
  /** On the sender's own clock, as are all times in its records. */
  readonly sentMs: number;
  readonly sharedMs: number;
}

/** How far the sender has got with another sidecar's messages. */
export interface Progress extends Receipt {
  /** It has applied that sidecar's clears up to this stamp. */
  readonly clearedStamp: number;
  /** Raised to ask that sidecar to publish everything again. */
  readonly requests: number;
  /** The last of that sidecar's requests for which it has published its clears. */
  readonly answered: number;
  /** Raised to ask that sidecar for the messages after `sequence` again. */
  readonly resends?: number;
  /** The last of that sidecar's `resends` that it has dealt with. */
  readonly resent?: number;
}

export interface Status {
  readonly name: string;
  /** It is still publishing everything again. */
  readonly isRepublishing: boolean;
  /** Every clear of its own up to this stamp has been published. */
  readonly clearsStamp: number;
  /** The nodes connected to it. */
  readonly nodes: readonly NodeState[];
  readonly progress: readonly Progress[];
  readonly forgotten: readonly Forgetting[];
  /** The first of its messages that it can send again. */
  readonly keptFrom?: number;
  /** The number of the first request in its last round of them, or 0 while one is open. */
  readonly roundFrom?: number;
  /** Its status ends before `keptFrom`. It takes a touched entry only under a new version. */
  readonly isOlder?: boolean;
}

/** The sender has applied that sidecar's messages up to `sequence`. */
export interface Receipt extends Sender {
  readonly sequence: number;
}

export type Body =
  | { readonly kind: "status"; readonly status: Status }
  | { readonly kind: "records"; readonly batch: Buffer }
  | { readonly kind: "receipt"; readonly receipt: Receipt };

export type Message = Header & Body;

/** A receipt uses up no sequence, since the next status makes up for one that is lost. */
export type Numbered = Exclude<Message, { kind: "receipt" }>;

/** In the order of their numbers. The earlier release knows no receipt. */
const KINDS = ["status", "records", "receipt"] as const;

const out = new ByteWriter();
/** Enough for the numbers between two texts. */
const ROOM = 64;

export function encodeMessage(header: Header, body: Body): Buffer {
  out.at = 0;
  out.word(FORMAT_VERSION);
  out.text(header.id, ROOM);
  out.word(header.run);
  out.signed(header.sequence);
  out.signed(header.sentMs);
  out.signed(header.sharedMs);
  out.word(KINDS.indexOf(body.kind));
  if (body.kind === "status") writeStatus(body.status);
  if (body.kind === "receipt") writeReceipt(body.receipt);
  const batch = body.kind === "records" ? [body.batch] : [];
  const bytes = Buffer.concat([
    out.bytes.subarray(0, out.at),
    ...batch,
    Buffer.alloc(CHECKSUM_BYTES),
  ]);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, -CHECKSUM_BYTES)), bytes.length - CHECKSUM_BYTES);
  return bytes;
}

function writeReceipt({ id, run, sequence }: Receipt): void {
  out.text(id, ROOM);
  out.word(run);
  out.signed(sequence);
}

function writeStatus({
  name,
  isRepublishing,
  clearsStamp,
  nodes,
  progress,
  forgotten,
  keptFrom = 0,
  roundFrom = 0,
}: Status): void {
  out.text(name, ROOM);
  out.word(Number(isRepublishing));
  out.signed(clearsStamp);
  out.word(nodes.length);
  for (const node of nodes) {
    out.text(node.name, ROOM);
    out.word(Number(node.isInSync));
  }
  out.word(progress.length);
  for (const { clearedStamp, requests, answered, ...receipt } of progress) {
    writeReceipt(receipt);
    out.signed(clearedStamp);
    out.word(requests);
    out.word(answered);
  }
  out.word(forgotten.length);
  for (const node of forgotten) {
    out.text(node.name, ROOM);
    out.signed(node.version);
  }
  out.signed(keptFrom);
  for (const { resends = 0, resent = 0 } of progress) {
    out.reserve(ROOM);
    out.word(resends);
    out.word(resent);
  }
  out.word(roundFrom);
}

/** Throws a `RecordError` for anything that is not a whole message of this format. */
export function decodeMessage(bytes: Buffer): Message {
  const content = bytes.subarray(0, -CHECKSUM_BYTES);
  if (content.length === 0 || crc32(content) !== bytes.readUInt32LE(content.length)) {
    throw new RecordError("the checksum does not match");
  }
  const reader = new ByteReader(content);
  const version = reader.word();
  if (version !== FORMAT_VERSION) {
    throw new RecordError(`it has format ${version}, and this stickd reads ${FORMAT_VERSION}`);
  }
  const header = {
    ...readSender(reader),
    sequence: reader.reading(),
    sentMs: reader.reading(),
    sharedMs: reader.reading(),
  };
  const kind = KINDS[reader.word(KINDS.length - 1)];
  switch (kind) {
    case "status":
      return { ...header, kind, status: readStatus(reader) };
    case "records":
      return { ...header, kind, batch: reader.rest() };
    case "receipt":
      return { ...header, kind, receipt: readReceipt(reader) };
  }
}

function readReceipt(reader: ByteReader): Receipt {
  return { ...readSender(reader), sequence: reader.reading() };
}

function readSender(reader: ByteReader): Sender {
  return { id: reader.text(ID_BYTES), run: reader.word() };
}

function readStatus(reader: ByteReader): Status {
  const list = <T>(most: number, read: () => T): T[] =>
    Array.from({ length: reader.word(most) }, read);
  const name = (): string => reader.name(MAX_PEER_NAME_BYTES);
  const status = {
    name: name(),
    isRepublishing: reader.word(1) === 1,
    clearsStamp: reader.reading(),
    nodes: list(MAX_NODES, () => ({ name: name(), isInSync: reader.word(1) === 1 })),
    progress: list(MAX_LISTED_SIDECARS, () => ({
      ...readReceipt(reader),
      clearedStamp: reader.reading(),
      requests: reader.word(),
      answered: reader.word(),
    })),
    forgotten: list(MAX_NODES, () => ({ name: name(), version: reader.reading() })),
  };
  if (reader.isDone) return { ...status, isOlder: true };
  const keptFrom = reader.reading();
  const progress = status.progress.map((its) => ({
    ...its,
    resends: reader.word(),
    resent: reader.word(),
  }));
  return { ...status, keptFrom, progress, roundFrom: reader.word() };
}
