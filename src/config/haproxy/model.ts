/**
 * What stickd takes from a haproxy.cfg. Names and words hold the file's bytes, one character per
 * byte (latin1), as the wire does: escape them before showing them. Paths and messages are text.
 */
import type { TableDefinition } from "../../protocol/definition.js";
import type { Address } from "../../peers/address.js";

export interface Place {
  /** As it was given, or its folder's path and its name. */
  readonly file: string;
  /** From 1. */
  readonly line: number;
}

export interface ReadOptions {
  /** For `${VAR}` and `defined()`. Defaults to this process's. */
  readonly env?: Readonly<Record<string, string | undefined>>;
  /** HAProxy's `-L`, as text. It outranks `localpeer`. */
  readonly localPeer?: string | undefined;
  /** The local peer's name when nothing else gives one. Defaults to this machine's. */
  readonly hostname?: string | undefined;
  /** The HAProxy that `.if` assumes, such as "3.0" or "2.8.5". Defaults to a recent one. */
  readonly version?: string | undefined;
}

export interface HaproxyConfig {
  /** In the order read, with folders expanded. */
  readonly files: readonly string[];
  readonly localPeer: LocalPeer;
  readonly sections: readonly PeersSection[];
  readonly tables: readonly ConfigTable[];
  readonly uses: readonly TableUse[];
  readonly warnings: readonly ConfigWarning[];
}

export type LocalPeer =
  | { readonly name: string; readonly source: "option" | "hostname" }
  | ({ readonly name: string; readonly source: "localpeer" } & Place);

export interface PeersSection extends Place {
  readonly name: string;
  readonly disabled: boolean;
  /** 0 without `shards`. */
  readonly shards: number;
  readonly peers: readonly ConfigPeer[];
}

export interface ConfigPeer extends Place {
  readonly name: string;
  readonly isLocal: boolean;
  /** As written; for a local `server` line, the address of `bind`. Empty if there is none. */
  readonly addressText: string;
  /** Undefined unless the address is a TCP host and port. */
  readonly address: Address | undefined;
  /** 0 without `shard`. */
  readonly shard: number;
  /** From its own line or `default-server`; for the local peer, from `bind`. */
  readonly ssl: boolean;
}

/** `name` is the wire name: `/t` for `table t` in a peers section, the proxy's name otherwise. */
export interface ConfigTable extends TableDefinition, Place {
  /** As rules name it: `fleet/t`, or the proxy's name. */
  readonly id: string;
  readonly owner: { readonly kind: "peers" | "proxy"; readonly name: string };
  /** The name of the peers section that replicates it. */
  readonly peers: string | undefined;
  /** The most entries that it holds. */
  readonly size: number;
  /** Its `expire` and periods that have no unit, and so are milliseconds. */
  readonly bareTimes: readonly { readonly what: string; readonly timeMs: number }[];
  readonly nopurge: boolean;
  readonly recvOnly: boolean;
  /** Its byte rates are stored, and travel, in units of so many bytes. */
  readonly bratesFactor: number;
  /** It is the `stick-table` of a frontend or a listen section. */
  readonly isInFrontend: boolean;
  /** The `id` of the table that `write-to` names. */
  readonly writeTo: string | undefined;
}

/**
 * - `track`: `track-sc0`, `track-sc(3)`.
 * - `stick`: `stick on`, `match`, `store-request`, `store-response`.
 * - `converter`: `table_*`, `in_table`.
 * - `fetch`: `sc_*`, `sc0_*`, `src_*`, `table_cnt`, `table_avl`.
 * - `update`: the actions `sc-inc-gpc0`, `sc-set-gpt0` and their like.
 * - `filter`: `filter bwlim-in` and `bwlim-out` with a `key`.
 */
export type UseKind = "track" | "stick" | "converter" | "fetch" | "update" | "filter";

/**
 * Why a use of a sticky counter does nothing.
 *
 * - `untracked`: no rule that the stream meets tracks the counter.
 * - `early`: the rules that do all run later.
 * - `taken`: this rule would track it, but an earlier one always has.
 */
export type CounterFault =
  | { readonly kind: "untracked"; readonly tracked: readonly number[] }
  | ({ readonly kind: "early" | "taken" } & Place);

/**
 * One mention of a table, at the place of its rule. A counter that may track several tables gives
 * one use for each. A named ACL gives uses at each rule that names it, and none of its own.
 *
 * Where a counter, an ACL or a variable has several sources, only the first of the rules that use it
 * alike has these uses. Else n sites in one frontend would give n times n.
 */
export interface TableUse extends Place {
  readonly kind: UseKind;
  /** Without arguments: `track-sc0`, `stick on`, `table_http_req_rate`, `sc_get_gpc0`. */
  readonly keyword: string;
  /** The table's `id`. Undefined for a counter that no rule tracks, or an unnamed table in defaults. */
  readonly table: string | undefined;
  /** The sticky counter's number, where there is one. */
  readonly counter: number | undefined;
  /** The data type that it reads or writes, as named after `store`: `http_req_rate`, `gpc`. */
  readonly field: string | undefined;
  /** The element, if that type is an array. */
  readonly element: number | undefined;
  /** The sample expression that gives the key, where the rule has one. */
  readonly key: string | undefined;
  readonly counterFault: CounterFault | undefined;
  /** The frontend, backend, listen or defaults section that holds the rule. */
  readonly proxy: string;
  /** Whether that section binds an IPv6 address. */
  readonly takesIpv6: boolean;
  /** `http-request`, `tcp-request connection`, `use_backend`, `stick`. */
  readonly directive: string;
  /** Without arguments: `deny`, `reject`, `track-sc0`, `set-var`. The directive, if it has none. */
  readonly action: string;
  /** After `if` or `unless`. */
  readonly inCondition: boolean;
  /** The named ACL through which the condition reaches the table. */
  readonly acl: ({ readonly name: string } & Place) | undefined;
  /** The variable through which it does: the place is that of the `set-var` rule. */
  readonly variable: ({ readonly name: string } & Place) | undefined;
}

export type WarningCode =
  /** A `.if` asks about the HAProxy build, and the answer is assumed. */
  | "CFG_BUILD_ASSUMED"
  /** A variable without a default is not set, on a line that stickd reads. */
  | "CFG_VARIABLE_UNSET"
  /** The file's own `.warning`. */
  | "CFG_WARNING_DIRECTIVE";

export interface ConfigWarning extends Place {
  readonly code: WarningCode;
  readonly message: string;
}

export type ErrorCode =
  | "CFG_UNREADABLE"
  | "CFG_ENCODING"
  | "CFG_SYNTAX"
  | "CFG_CONDITION"
  | "CFG_ALERT"
  | "CFG_BAD_PEER"
  | "CFG_BAD_TABLE"
  | "CFG_DUPLICATE"
  | "CFG_UNKNOWN_NAME";

/** The file cannot be read, or HAProxy would refuse it. `line` is 0 for the file as a whole. */
export class HaproxyConfigError extends Error implements Place {
  override readonly name = "HaproxyConfigError";
  readonly file: string;
  readonly line: number;

  constructor(
    readonly code: ErrorCode,
    { file, line }: Place,
    /** The cause, without the place. */
    readonly reason: string,
  ) {
    super(`${file}${line > 0 ? `:${line}` : ""}: ${reason}`);
    this.file = file;
    this.line = line;
  }
}
