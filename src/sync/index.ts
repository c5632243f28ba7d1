/** All that code outside `sync/` and `records/` may import of the engine. */
export { Engine } from "./engine.js";
export { Door } from "./door/door.js";
export { PeakDoor, type PeakSink } from "./door/peaks.js";
export type * from "./door/types.js";
export { cellsFor, type Reader, type Values } from "./door/reading.js";
export { StatsDoor, type ServerTally } from "./door/stats-door.js";
export type { Import } from "./door/writing.js";

// Settings, roles and limits.
export { DEFAULT_ENGINE_OPTIONS } from "./fleet/options.js";
export type { EngineOptions, Pair, Role } from "./fleet/options.js";
export { isNameFor, parseCarrier, Roles, type Assignment } from "./fleet/roles.js";
export { MAX_NODES } from "./fleet/fleet.js";
export { MAX_TABLES } from "./store/catalog.js";
export { MISMATCH_MESSAGES, type Mismatch, type MismatchCode } from "./store/mismatches.js";

// For values on the wire, and for a peer that has no engine.
export { isTagKind, MAX_CELLS } from "./values/layout.js";
export { isForever } from "./values/lifetime.js";
export { slotsOf, type Slot } from "./values/projection.js";
export { ageFromWire, Rate } from "./values/rate.js";
export { Outbox, outgoing, type Sender } from "./link/outbox.js";
