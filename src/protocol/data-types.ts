/** HAProxy's stick-table data types, in the order of their bits on the wire. */

/**
 * `gauge` is `conn_cur`, the one value that describes a live process. `tag`, `serverId` and
 * `serverKey` cannot be added up.
 */
export type DataKind =
  "counter" | "counter64" | "rate" | "gauge" | "tag" | "serverId" | "serverKey";

export interface DataType {
  readonly bit: number;
  /** As written after `store` in haproxy.cfg. */
  readonly name: string;
  readonly kind: DataKind;
  readonly isArray: boolean;
}

const IN_BIT_ORDER: readonly (readonly [name: string, kind: DataKind, isArray?: true])[] = [
  ["server_id", "serverId"],
  ["gpt0", "tag"],
  ["gpc0", "counter"],
  ["gpc0_rate", "rate"],
  ["conn_cnt", "counter"],
  ["conn_rate", "rate"],
  ["conn_cur", "gauge"],
  ["sess_cnt", "counter"],
  ["sess_rate", "rate"],
  ["http_req_cnt", "counter"],
  ["http_req_rate", "rate"],
  ["http_err_cnt", "counter"],
  ["http_err_rate", "rate"],
  ["bytes_in_cnt", "counter64"],
  ["bytes_in_rate", "rate"],
  ["bytes_out_cnt", "counter64"],
  ["bytes_out_rate", "rate"],
  ["gpc1", "counter"],
  ["gpc1_rate", "rate"],
  ["server_key", "serverKey"],
  ["http_fail_cnt", "counter"],
  ["http_fail_rate", "rate"],
  ["gpt", "tag", true],
  ["gpc", "counter", true],
  ["gpc_rate", "rate", true],
  ["glitch_cnt", "counter"],
  ["glitch_rate", "rate"],
];

/** Indexed by bit. */
export const DATA_TYPES: readonly DataType[] = IN_BIT_ORDER.map(
  ([name, kind, isArray = false], bit) => ({ bit, name, kind, isArray }),
);

/** HAProxy's own limit on `gpt(N)`, `gpc(N)` and `gpc_rate(N,…)`. */
export const MAX_ARRAY_LENGTH = 100;

export function dataTypeNamed(name: string): DataType | undefined {
  return DATA_TYPES.find((type) => type.name === name);
}
