/** How the engine, which has no logger, tells the operator something. */

export interface Notice {
  readonly level: "info" | "warn";
  /** Stable, and listed in the docs. */
  readonly code: string;
  /** Fixed text; what varies is in `fields`. */
  readonly message: string;
  /** Peer and table names are strangers' bytes, one character per byte. */
  readonly fields: Readonly<Record<string, string | number>>;
}

export type Notify = (notice: Notice) => void;
