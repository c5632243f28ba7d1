/** The bounds on what a peer can make us hold. docs/limits.md states each. */

/** Header included. Far above HAProxy's default, since `tune.bufsize` can be raised. */
export const MAX_FRAME_BYTES = 256 * 1024;

/** The default `tune.bufsize`. HAProxy stalls, with no error, on a frame just over its own. */
export const DEFAULT_PEER_FRAME_BYTES = 16_384;

export const MAX_HANDSHAKE_LINE_BYTES = 512;
export const MAX_PEER_NAME_BYTES = 255;
export const MAX_TABLE_NAME_BYTES = 1024;
export const MAX_SERVER_KEY_BYTES = 4096;
export const MAX_KEY_BYTES = 65_536;
export const MAX_TABLES_PER_PEER = 4096;

/** Fields and array elements, over all definitions of one connection. Each costs memory to bind. */
export const MAX_VALUES_PER_PEER = 65_536;

/** Each costs a whole restore. HAProxy asks once, when a process starts. */
export const MAX_RESYNCS_PER_MINUTE = 30;

/** HAProxy keeps times in a signed 32-bit count of milliseconds. */
export const MAX_TIME_MS = 2 ** 31 - 1;

/** Updates wait while this much is pending. */
export const FULL_OUTPUT_BYTES = 64 * 1024;

/** Only a peer that provokes replies and never reads them can make this much pending. */
export const MAX_OUTPUT_BYTES = 1024 * 1024;
