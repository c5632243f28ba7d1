/** Deadlines on the engine's clock, and their translation to and from the wire. */
import { UNTIMED } from "../../protocol/entry.js";

/**
 * The life of an entry in a table without `expire`: a thousand years. Being finite, it still orders
 * entries by their last update, which is the order in which to evict them.
 */
export const FOREVER_MS = 2 ** 45;

/** HAProxy compares times in 32 bits with a sign, and reads anything later as past. */
const MAX_TTL_MS = 2 ** 31 - 2 ** 20;

export function lifeOf(expireMs: number): number {
  return expireMs === 0 ? FOREVER_MS : expireMs;
}

export function isForever(remainingMs: number): boolean {
  return remainingMs > FOREVER_MS / 2;
}

export function endOfUpdate(ttlMs: number, expireMs: number, nowMs: number): number {
  return nowMs + (ttlMs === UNTIMED || expireMs === 0 ? lifeOf(expireMs) : ttlMs);
}

export function ttlUntil(endMs: number, nowMs: number): number {
  return Math.max(1, Math.min(endMs - nowMs, MAX_TTL_MS)) | 0;
}

/**
 * A lifetime that went to a node and came back has grown by the round trip. Deadlines this close
 * count as the same, or every resync would lengthen every life and send every entry again.
 */
export function isSameEnd(aMs: number, bMs: number, expireMs: number): boolean {
  return expireMs === 0 || Math.abs(aMs - bMs) <= Math.min(1000, expireMs / 10);
}
