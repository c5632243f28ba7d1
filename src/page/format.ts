/** Quantities and times, rounded for reading. */

const TIME_UNITS = [
  ["d", 86_400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
] as const;

const DAY_MS = 86_400_000;
const MAX_NAMES = 8;

// The words are English, so the digits are grouped the English way. Made once, since that is slow.
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });
const HOUR = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" } as const;
const DATE = { month: "short", day: "numeric" } as const;
const TIMES = {
  second: new Intl.DateTimeFormat("en", { ...HOUR, second: "2-digit" }),
  minute: new Intl.DateTimeFormat("en", HOUR),
  day: new Intl.DateTimeFormat("en", DATE),
  dayAndMinute: new Intl.DateTimeFormat("en", { ...DATE, ...HOUR }),
};

/** A string is an integer past 2^53 or a server's name, and stays as it is. */
export function figure(value: number | string | undefined): string {
  return typeof value === "number" ? WHOLE.format(value) : (value ?? "–");
}

export function short(value: number): string {
  return SHORT.format(value);
}

export function perSecond(rate: number | undefined): string {
  if (rate === undefined) return "–";
  return `${rate > 0 && rate < 10 ? rate.toFixed(1) : figure(rate)}/s`;
}

export function percent(share: number): string {
  return share > 0 && share < 0.01 ? "<1%" : `${Math.floor(share * 100)}%`;
}

/** For a noun whose plural takes an s. */
export function counted(count: number, noun: string): string {
  return `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;
}

export function someOf(names: readonly string[]): string {
  const more = names.length > MAX_NAMES ? ` and ${names.length - MAX_NAMES} more` : "";
  return names.slice(0, MAX_NAMES).join(", ") + more;
}

/** In its two largest units: `3 h 5 min`. */
export function span(spanMs: number): string {
  if (spanMs < 1000) return `${Math.round(spanMs)} ms`;
  const seconds = Math.round(spanMs / 1000);
  const at = TIME_UNITS.findIndex(([, size]) => seconds >= size);
  return TIME_UNITS.slice(at, at + 2)
    .map(([unit, size], index) => {
      const count = Math.floor((index === 0 ? seconds : seconds % TIME_UNITS[at][1]) / size);
      return count > 0 ? `${count} ${unit}` : "";
    })
    .join(" ")
    .trim();
}

export function expiry(expireMs: number): string {
  return expireMs === 0 ? "never" : `in ${span(expireMs)}`;
}

/** In the browser's time zone. */
export function time(atMs: number, form: keyof typeof TIMES): string {
  return TIMES[form].format(atMs);
}

/** With its date, unless that is today's. */
export function moment(atMs: number, form: "second" | "minute" = "second"): string {
  const isToday = new Date(atMs).toDateString() === new Date().toDateString();
  return time(atMs, isToday ? form : "dayAndMinute");
}

/** The start of a bucket. Days are those of UTC, and named by their date there. */
export function bucketTime(atMs: number, stepMs: number): string {
  if (stepMs < DAY_MS) return moment(atMs, "minute");
  return time(atMs + new Date(atMs).getTimezoneOffset() * 60_000, "day");
}
