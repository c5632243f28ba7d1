/**
 * Sends a key's sums to one cluster table, with any of its tags in the same update: in a full table,
 * a second update can evict the entry that the first has made.
 */
import type { Field, TableDefinition } from "../../protocol/definition.js";
import { MAX_RUN_KEY_BYTES } from "../../protocol/updates.js";
import type { Carrier } from "../fleet/roles.js";
import type { SummedTable } from "../store/summed-table.js";
import type { Channel } from "../store/tags.js";
import { isTagKind } from "../values/layout.js";
import { Projection, slotsOf, type CellFinder } from "../values/projection.js";
import type { Wire } from "./binding.js";
import { outgoing, outgoingRun, type Sender } from "./outbox.js";

/** What is sent, which follows the fields that the nodes' local tables have. */
interface Shape {
  readonly sums: Projection;
  readonly tags: Projection;
  readonly sender: Sender;
  /** Words that have no cell behind them lie before a carrier in its array. */
  readonly paddingWords: number;
}

/** Above the length of any array. */
const RADIX = 128;

const NO_TAGS: readonly number[] = [];

export class SumSender {
  /** By how many tags of each channel they have. */
  private readonly shapes = new Map<number, Shape>();
  private plain: Shape | undefined;
  private cellCount = 0;

  constructor(
    private readonly table: SummedTable,
    private readonly definition: TableDefinition,
    private readonly channels: readonly Channel[],
    private readonly carrier: Carrier | undefined,
    private readonly wire: Wire,
  ) {}

  /** Sends `outgoing`, which has the key and its life. The sums are those of `row`. */
  send(key: number, row: number, lengths: readonly number[], nowMs: number): void {
    const { sums, tags, sender, paddingWords } = this.shapeFor(lengths);
    if (paddingWords > 0) outgoing.values.fill(0, 0, paddingWords);
    sums.load(row, outgoing, nowMs);
    if (tags.slots.length > 0) {
      tags.load(key, outgoing, nowMs);
      // The empty name clears the one that belonged to the server before.
      outgoing.serverKey ??= "";
    }
    sender.send();
  }

  get takesRuns(): boolean {
    return this.shapeFor(NO_TAGS).sender.takesRuns;
  }

  /** Sends `outgoingRun`, which has the lives of these keys, without tags. */
  sendRun(keys: Int32Array, nowMs: number): void {
    const { sums, sender, paddingWords } = this.shapeFor(NO_TAGS);
    const { index } = this.table;
    for (let i = 0; i < outgoingRun.count; i++)
      outgoingRun.keyLengths[i] = index.copyKey(keys[i], outgoingRun.keys, i * MAX_RUN_KEY_BYTES);
    if (paddingWords > 0) outgoingRun.values.fill(0);
    sums.loadAll(keys, outgoingRun, nowMs);
    sender.sendRun();
  }

  private shapeFor(lengths: readonly number[]): Shape {
    if (this.cellCount !== this.table.layout.cells.length) {
      this.cellCount = this.table.layout.cells.length;
      this.plain = undefined;
      this.shapes.clear();
    }
    let id = 0;
    for (let at = 0; at < lengths.length; at++) id = id * RADIX + lengths[at];
    if (id === 0) return (this.plain ??= this.makeShape(lengths));
    const shape = this.shapes.get(id) ?? this.makeShape(lengths);
    this.shapes.set(id, shape);
    return shape;
  }

  private makeShape(lengths: readonly number[]): Shape {
    const { layout, rows, tags } = this.table;
    const gauge = layout.cells.find(({ kind }) => kind === "gauge");
    const carrier = gauge && this.carrier;
    const lengthOf = (field: Field): number => {
      if (!isTagKind(field.type.kind)) return layout.common([field]).at(0)?.length ?? 0;
      const channel = tags.tagOf({ type: field.type, element: 0 })?.channel;
      const at = channel && field.type !== this.carrier?.type ? this.channels.indexOf(channel) : -1;
      return at < 0 ? 0 : Math.min(lengths.at(at) ?? 0, field.length);
    };
    const fields = this.definition.fields.flatMap((field) => {
      const carries = field.type === carrier?.type && carrier.element < field.length;
      const length = Math.max(lengthOf(field), carries ? carrier.element + 1 : 0);
      return length > 0 ? [{ ...field, length }] : [];
    });
    const cellOf: CellFinder = (type, element, periodMs) => {
      if (type === carrier?.type && element === carrier.element) return gauge;
      const isPadding = type === carrier?.type && isTagKind(type.kind);
      return isPadding ? undefined : layout.find(type, element, periodMs);
    };
    const slots = slotsOf(fields, cellOf);
    const { names } = this.wire.context;
    return {
      sums: new Projection(
        rows,
        slots.filter(({ kind }) => !isTagKind(kind)),
        names,
      ),
      tags: new Projection(
        rows,
        slots.filter(({ kind }) => isTagKind(kind)),
        names,
      ),
      sender: this.wire.senderFor({ ...this.definition, fields }),
      paddingWords: carrier?.type.isArray ? (slots.at(-1)?.word ?? 0) : 0,
    };
  }
}
