/** Sends one channel's tags, and nothing else, to one of a node's tables. */
import type { Field, TableDefinition } from "../../protocol/definition.js";
import type { Wire } from "./binding.js";
import { outgoing, type Sender } from "./outbox.js";
import { NO_NAME } from "../values/server-names.js";
import type { Channel, Tags } from "../store/tags.js";

export class TagSender {
  /** By the number of array elements sent, which stops at the last one that was ever set. */
  private readonly senders = new Map<number, Sender>();

  private constructor(
    readonly channel: Channel,
    private readonly fields: readonly Field[],
    private readonly definition: TableDefinition,
    private readonly wire: Wire,
  ) {}

  /** One for each channel that the definition has a field for. */
  static allFor(tags: Tags, definition: TableDefinition, wire: Wire): TagSender[] {
    return tags.channels.flatMap((channel) => {
      const fields = definition.fields.filter(
        ({ type }) => tags.tagOf({ type, element: 0 })?.channel === channel,
      );
      return fields.length > 0 ? [new TagSender(channel, fields, definition, wire)] : [];
    });
  }

  /** Sends `outgoing`, whose key, lifetime and first `length` values the caller has filled in. */
  send(length: number, name: number): void {
    const sentLength = Math.min(length, this.fields[0].length);
    let sender = this.senders.get(sentLength);
    if (!sender) {
      const fields = this.fields.map((field) => ({ ...field, length: sentLength }));
      sender = this.wire.senderFor({ ...this.definition, fields });
      this.senders.set(sentLength, sender);
    }
    // The empty name clears the one that belonged to the server before.
    outgoing.serverKey = name === NO_NAME ? "" : this.wire.context.names.nameOf(name);
    sender.send();
  }
}
