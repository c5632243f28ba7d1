// For each alert, series that must leave it quiet and series that must set it off.

export interface AlertCase {
  /** By series, promtool's values for a sample each minute: the quiet ones, then the firing ones. */
  series: Record<string, [quiet: string, firing: string]>;
  labels?: Record<string, string>;
  summary: string;
}

const TABLE = { table: "/rate.local", role: "local" };

/** The quiet series stay just short of the threshold, or pass it too briefly. */
export const ALERT_CASES: Record<string, AlertCase> = {
  StickdDown: {
    series: { up: ["1x19 0", "0x20"] },
    summary: "stickd at s1 does not answer",
  },
  StickdMissing: {
    series: { up: ["1x20", "1 stale"] },
    summary: "Prometheus knows no stickd",
  },
  StickdNodeOutOfSync: {
    series: { stickd_peer_in_sync: ["1x19 0", "0x20"] },
    labels: { peer: "lb1" },
    summary: "lb1 is away or lacks the fleet's sums",
  },
  StickdNodeFlapping: {
    series: { stickd_peer_reconnects_total: ["0+3x20", "0+6x20"] },
    labels: { peer: "lb1" },
    summary: "lb1 keeps reconnecting",
  },
  StickdCallersRefused: {
    series: { stickd_refused_connections_total: ["0x17 1+1x2", "0+12x20"] },
    labels: { code: "WRONG_NAME" },
    summary: "Callers are refused with WRONG_NAME",
  },
  StickdTablesDiffer: {
    series: { stickd_table_mismatches: ["_x15 1x5", "1x20"] },
    labels: { peer: "lb1", table: "/bans", code: "KEY_MISMATCH" },
    summary: "/bans on lb1 does not fit the fleet's (KEY_MISMATCH)",
  },
  StickdTableNearlyFull: {
    series: { stickd_table_fill_ratio: ["0.9x20", "0.95x20"] },
    labels: TABLE,
    summary: "/rate.local is 95% full",
  },
  StickdTooManyTables: {
    series: { stickd_tables_fill_ratio: ["0.9x20", "0.95x20"] },
    summary: "95% of the limit on tables is in use",
  },
  StickdMemoryNearlyFull: {
    series: {
      stickd_tables_memory_bytes: ["69x20", "75x20"],
      stickd_tables_memory_limit_bytes: ["100x20", "100x20"],
    },
    summary: "The tables hold 75% of max-memory",
  },
  StickdEvicting: {
    series: { stickd_table_evictions_total: ["0 7x19", "0x19 1"] },
    labels: TABLE,
    summary: "/rate.local is losing entries",
  },
  StickdSumsLate: {
    series: {
      'stickd_propagation_seconds_bucket le="0.1"': ["0+995x20", "0+900x20"],
      'stickd_propagation_seconds_bucket le="0.25"': ["0+1000x20", "0+1000x20"],
      'stickd_propagation_seconds_bucket le="+Inf"': ["0+1000x20", "0+1000x20"],
    },
    summary: "Changes take 235ms to leave stickd",
  },
  StickdStorageFailing: {
    series: { stickd_storage_healthy: ["1x19 0", "0x20"] },
    summary: "stickd at s1 cannot write to its disk",
  },
  StickdStorageDamaged: {
    series: { stickd_storage_damaged_files: ["0x20", "1x20"] },
    summary: "stickd at s1 started with damaged files",
  },
  StickdRedisDown: {
    series: { stickd_redis_up: ["1x19 0", "0x20"] },
    summary: "stickd at s1 cannot reach Redis",
  },
  StickdSidecarLagging: {
    series: { stickd_sidecar_lag_seconds: ["1x20", "3x20"] },
    labels: { sidecar: "s2", id: "7" },
    summary: "s2 is 3s behind",
  },
  StickdSidecarGone: {
    series: { stickd_sidecars: ["2x4 3 2x14", "2x12 1x7"] },
    summary: "stickd at s1 hears fewer sidecars than it did",
  },
};
