/** What `stickd check` can say about a configuration. The codes are a promise: never rename one. */
import type { ErrorCode, Place, WarningCode } from "../haproxy/model.js";

export type Severity = "error" | "warning";

export const SEVERITIES = {
  KEY_MISMATCH: "error",
  PERIOD_MISMATCH: "error",
  CLUSTER_EXPIRE_SHORT: "error",
  SUMMED_TABLE_MESHED: "error",
  NO_LOCAL_PEER: "error",
  CLUSTER_TABLE_TRACKED: "error",
  PAIR_MISSPELT: "error",
  FACTOR_MISMATCH: "error",
  FIELD_NOT_STORED: "error",
  FIELD_NOT_SUMMED: "error",
  NO_CLUSTER_TABLE: "warning",
  FIELD_IGNORED: "warning",
  FIELD_NEVER_FILLED: "warning",
  TABLE_NEVER_FILLED: "warning",
  KEY_NEVER_TRACKED: "warning",
  KEY_NOT_ADDRESS: "warning",
  IPV6_NOT_COVERED: "warning",
  TIME_WITHOUT_UNIT: "warning",
  SETTING_MISSPELT: "warning",
  COUNTER_NOT_TRACKED: "warning",
  COUNTER_TAKEN: "warning",
  EXPIRE_UNDER_PERIOD: "warning",
  NO_CLUSTER_LIMIT: "warning",
  SECTION_NOT_HANDED_OVER: "warning",
  CLUSTER_SIZE_SMALL: "warning",
  TABLE_NOT_REPLICATED: "warning",
  PEERS_WITHOUT_TABLES: "warning",
  CONN_CUR_NOT_RECEIVED: "warning",
  CLUSTER_NOPURGE: "warning",
  NO_LOCAL_LIMIT: "warning",
  SHARD_UNCOVERED: "warning",
  NO_LOCAL_TABLE: "warning",
  NO_SIDECAR: "warning",
  SIDECAR_LISTED_TWICE: "warning",
  WRITE_TO_UNPAIRED: "warning",
  TABLE_NOPURGE: "warning",
  IN_TABLE_UNCLEARABLE: "warning",
  EVICTION_LIFTS_TAG: "warning",
  COUNTS_NOT_KEPT: "warning",
  STATUS_EXPIRE_LONG: "warning",
  STATUS_TABLE_UNUSABLE: "warning",
  STATS_TABLE_UNUSABLE: "warning",
  STATS_KEY_UNKNOWN: "warning",
  STATS_KEY_TOO_LONG: "warning",
  STATS_SIZE_SMALL: "warning",
  STATS_EXPIRE_SHORT: "warning",
  STATS_SHARDED: "warning",
} as const satisfies Record<string, Severity>;

type CheckCode = keyof typeof SEVERITIES;

export interface Finding extends Place {
  readonly severity: Severity;
  readonly code: CheckCode | ErrorCode | WarningCode;
  /** What is wrong and what comes of it. Names in it, and in `fix`, are already escaped. */
  readonly message: string;
  readonly fix: string;
}

export function finding(code: CheckCode, place: Place, message: string, fix: string): Finding {
  return { severity: SEVERITIES[code], code, file: place.file, line: place.line, message, fix };
}
