/** The numbers that name messages. A frame begins with a class byte and a type byte. */

export const CLASS_CONTROL = 0;
export const CLASS_ERROR = 1;
export const CLASS_TABLE = 10;
export const CLASS_RESERVED = 255;

/** Indexed by type. */
export const CONTROLS = ["resync", "finished", "partial", "confirm", "heartbeat"] as const;
export type Control = (typeof CONTROLS)[number];

export const ERROR_PROTOCOL = 0;
export const ERROR_SIZE_LIMIT = 1;

/** From this type up, a length and a body follow. */
export const FIRST_TYPE_WITH_BODY = 0x80;

export const UPDATE = 0x80;
export const UPDATE_NEXT = 0x81;
export const DEFINE = 0x82;
export const SWITCH = 0x83;
// HAProxy's doc/peers.txt gives 133; its code and the wire say 132.
export const ACKNOWLEDGE = 0x84;
export const UPDATE_TIMED = 0x85;
export const UPDATE_NEXT_TIMED = 0x86;

/** The slots of the `server_key` cache are numbered from 1 to this. */
export const DICTIONARY_SLOTS = 128;
