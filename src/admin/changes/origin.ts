/** How a change reached stickd, and why it was made. A client loads this at no cost. */

export const VIAS = ["cli", "socket", "api", "library"] as const;
export type Via = (typeof VIAS)[number];

export interface Origin {
  readonly via: Via;
  /** As typed, without escapes. */
  readonly reason?: string;
}

export const FROM_LIBRARY: Origin = { via: "library" };

export const MAX_CHANGES = 10_000;
export const DEFAULT_CHANGES_SHOWN = 20;

export const REASON_RULE = "a reason of 1 to 200 characters on one line";

export function isReason(text: unknown): text is string {
  return typeof text === "string" && /^[^\p{Cc}\p{Cs}\p{Zl}\p{Zp}]{1,200}$/u.test(text);
}
