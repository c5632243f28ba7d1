/** Durations and sizes as haproxy.cfg writes them. */

const MS_PER_UNIT = new Map([
  ["us", 0.001],
  ["", 1],
  ["ms", 1],
  ["s", 1000],
  ["m", 60_000],
  ["h", 3_600_000],
  ["d", 86_400_000],
]);

const SIZE_PER_UNIT = new Map([
  ["", 1],
  ["k", 2 ** 10],
  ["m", 2 ** 20],
  ["g", 2 ** 30],
]);

function parseScaled(text: string, units: ReadonlyMap<string, number>): number | undefined {
  const match = /^(\d+)([a-z]*)$/.exec(text);
  const factor = match && units.get(match[2]);
  if (!factor) return undefined;
  const value = Math.ceil(Number(match[1]) * factor);
  return Number.isSafeInteger(value) ? value : undefined;
}

/** A bare number is milliseconds. Microseconds are rounded up. */
export function parseDurationMs(text: string): number | undefined {
  return parseScaled(text, MS_PER_UNIT);
}

/** `k`, `m` and `g` are powers of 1024, in either case. */
export function parseSize(text: string): number | undefined {
  return parseScaled(text.toLowerCase(), SIZE_PER_UNIT);
}
