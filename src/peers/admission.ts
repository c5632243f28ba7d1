/** Decides, from a caller's hello, whether it may be a peer. */
import { PeerError } from "../protocol/errors.js";
import type { Hello } from "../protocol/handshake.js";

/** `*` is any run of bytes and `?` any one. Unlike a RegExp, a chosen name cannot make it slow. */
export function matchesPattern(pattern: string, name: string): boolean {
  let patternAt = 0;
  let afterStar = -1;
  let retryAt = 0;
  for (let nameAt = 0; nameAt < name.length;) {
    const wanted = pattern.charAt(patternAt);
    if (wanted === "*") {
      afterStar = ++patternAt;
      retryAt = nameAt;
    } else if (wanted === "?" || wanted === name[nameAt]) {
      patternAt++;
      nameAt++;
    } else if (afterStar >= 0) {
      patternAt = afterStar;
      nameAt = ++retryAt;
    } else {
      return false;
    }
  }
  return /^\**$/.test(pattern.slice(patternAt));
}

/** Throws a `PeerError` for a caller that is refused. With no patterns, any name may call. */
export function checkCaller(hello: Hello, ownName: string, patterns: readonly string[]): void {
  const { called, caller } = hello;
  if (called !== ownName) throw new PeerError("WRONG_NAME", { called, ownName });
  if (caller === ownName) throw new PeerError("OWN_NAME");
  if (patterns.length > 0 && !patterns.some((pattern) => matchesPattern(pattern, caller))) {
    throw new PeerError("NOT_ADMITTED");
  }
}
