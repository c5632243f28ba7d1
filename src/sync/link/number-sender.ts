/** Writes to a node's reserved tables, which hold one number per key, in `gpt0`. */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Wire } from "./binding.js";
import { outgoing, type Sender } from "./outbox.js";

const MAX_NUMBER = 2 ** 32 - 1;

export class NumberSender {
  private readonly sender: Sender;

  constructor(wire: Wire, definition: TableDefinition) {
    const fields = definition.fields.filter(({ type }) => type.name === "gpt0");
    this.sender = wire.senderFor({ ...definition, fields });
  }

  send(key: Buffer, value: number, ttlMs: number): void {
    outgoing.keyBytes = key;
    outgoing.keyStart = 0;
    outgoing.keyLength = key.length;
    outgoing.ttlMs = ttlMs;
    outgoing.values[0] = Math.min(Math.round(value), MAX_NUMBER);
    this.sender.send();
  }
}
