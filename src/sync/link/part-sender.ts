/** Writes to a node's local table: its own parts, and zeros where a copy of one would end late. */
import type { TableDefinition } from "../../protocol/definition.js";
import { Bitset } from "../../table/bitset.js";
import type { KeySlice } from "../../table/key-index.js";
import { NONE } from "../../table/rows.js";
import { Lingering } from "../store/lingering.js";
import type { SummedTable } from "../store/summed-table.js";
import { isTagKind } from "../values/layout.js";
import { ttlUntil } from "../values/lifetime.js";
import { Projection, slotsOf } from "../values/projection.js";
import { NO_NAME } from "../values/server-names.js";
import type { Wire } from "./binding.js";
import type { Ender } from "./endings.js";
import { outgoing, type Sender } from "./outbox.js";
import { TagSender } from "./tag-sender.js";

export class PartSender implements Ender {
  readonly lingering: Lingering;
  /** Parts whose counts the node holds. Sending those too would undo what it has counted since. */
  readonly lackOnlyTags = new Bitset();
  private readonly counts: Projection;
  private readonly sender: Sender;
  private readonly tagSenders: TagSender[];
  private zeroer: Sender | undefined;

  constructor(
    readonly table: SummedTable,
    private readonly definition: TableDefinition,
    private readonly wire: Wire,
    private readonly sendSums: (key: number, nowMs: number) => void,
  ) {
    const { parts } = table;
    const { layout } = parts;
    const fields = layout
      .common(definition.fields)
      .filter(({ type }) => !isTagKind(type.kind) && type.kind !== "gauge");
    const slots = slotsOf(fields, layout.find.bind(layout));
    this.counts = new Projection(parts.rows, slots, wire.context.names);
    this.sender = wire.senderFor({ ...definition, fields });
    this.tagSenders = TagSender.allFor(table.tags, definition, wire);
    this.lingering = new Lingering(definition.expireMs, this);
  }

  get isWriting(): boolean {
    return this.sender.isWriting;
  }

  /** With write-to the cluster's tags reach the local table, and they are the newer ones. */
  send(part: number, isWrittenTo: boolean, nowMs: number): void {
    const { parts, index, tags } = this.table;
    index.readKey(parts.keyOf(part), outgoing);
    outgoing.ttlMs = ttlUntil(parts.endOf(part), nowMs);
    this.lingering.written(part, outgoing.ttlMs);
    if (!this.lackOnlyTags.has(part)) {
      this.counts.load(part, outgoing, nowMs);
      this.sender.send();
    }
    if (isWrittenTo) return;
    for (const sender of this.tagSenders) {
      let length = 0;
      let name = NO_NAME;
      sender.channel.tags.forEach((tag, at) => {
        outgoing.values[at] = tags.valueIn(part, tag);
        name = tags.nameIn(part, tag);
        if (outgoing.values[at] !== 0 || name !== NO_NAME) length = at + 1;
      });
      if (length > 0) sender.send(length, name);
    }
  }

  outlasted(part: number): void {
    this.table.index.readKey(this.table.parts.keyOf(part), outgoing);
    this.wire.endings.add(this, outgoing);
  }

  end(slice: KeySlice, nowMs: number): boolean {
    const { index, parts } = this.table;
    index.select(slice);
    const key = index.find();
    if (key !== NONE && parts.find(key, this.wire.node.id) !== NONE) return false;
    (this.zeroer ??= this.wire.senderFor(this.definition)).sendZeros(slice);
    // With write-to, the entry had the tags of a key that lives on.
    if (key !== NONE) this.sendSums(key, nowMs);
    return true;
  }
}
