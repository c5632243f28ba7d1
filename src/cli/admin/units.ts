/** Quantities, rounded for reading. JSON has the exact ones. */

const SECOND_MS = 1000;

const TIME_UNITS = [
  ["d", 86_400],
  ["h", 3600],
  ["m", 60],
  ["s", 1],
] as const;

/** In its two largest units: `3h05m`, `42s`. */
export function formatSpan(spanMs: number | undefined): string {
  if (spanMs === undefined) return "-";
  if (spanMs < SECOND_MS) return `${spanMs}ms`;
  const seconds = Math.round(spanMs / SECOND_MS);
  const at = TIME_UNITS.findIndex(([, size]) => seconds >= size);
  const [unit, size] = TIME_UNITS[at];
  const [smallUnit, smallSize] = TIME_UNITS.at(at + 1) ?? TIME_UNITS[at];
  const rest = Math.floor((seconds % size) / smallSize);
  return `${Math.floor(seconds / size)}${unit}${rest > 0 ? String(rest).padStart(2, "0") + smallUnit : ""}`;
}

export function formatExpiry(expireMs: number): string {
  return expireMs === 0 ? "never" : formatSpan(expireMs);
}

export function formatBytes(bytes: number): string {
  return bytes < 2 ** 20
    ? `${Math.ceil(bytes / 2 ** 10)} KiB`
    : `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** For a noun whose plural takes an s. */
export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
