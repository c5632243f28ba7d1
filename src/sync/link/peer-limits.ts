/** What one connection may have the engine do, besides take updates. Past a limit it is closed. */
import type { TableDefinition } from "../../protocol/definition.js";
import { PeerError } from "../../protocol/errors.js";
import {
  MAX_RESYNCS_PER_MINUTE,
  MAX_TABLES_PER_PEER,
  MAX_VALUES_PER_PEER,
} from "../../protocol/limits.js";

const MINUTE_MS = 60_000;

export class PeerLimits {
  private definitions = 0;
  private values = 0;
  private resyncs = 0;
  private minuteEndMs = -Infinity;

  /** A changed definition counts again. HAProxy never changes one, since its tables are fixed. */
  define({ fields }: TableDefinition): void {
    if (++this.definitions > MAX_TABLES_PER_PEER) {
      throw new PeerError("TOO_MANY_TABLES", { limit: MAX_TABLES_PER_PEER });
    }
    for (const { length } of fields) this.values += length;
    if (this.values > MAX_VALUES_PER_PEER) {
      throw new PeerError("TOO_MANY_VALUES", { limit: MAX_VALUES_PER_PEER });
    }
  }

  resync(nowMs: number): void {
    if (nowMs >= this.minuteEndMs) {
      this.minuteEndMs = nowMs + MINUTE_MS;
      this.resyncs = 0;
    }
    if (++this.resyncs > MAX_RESYNCS_PER_MINUTE) {
      throw new PeerError("TOO_MANY_RESYNCS", { limit: MAX_RESYNCS_PER_MINUTE });
    }
  }
}
