/** Counters and gauges as plain data, read anew for each scrape. So a series ends with the thing it describes. */

export type Labels = Readonly<Record<string, string>>;

export interface Sample {
  readonly labels: Labels;
  readonly value: number;
}

export interface Family {
  readonly name: string;
  readonly type: "counter" | "gauge";
  readonly help: string;
  /** All have the same label names. */
  readonly values: readonly Sample[];
}

/** A reading of `undefined` makes no series. */
export type Reading = readonly [labels: Labels, value: number | boolean | undefined];

export const PREFIX = "stickd_";

/** A counter if the name ends in `_total`, else a gauge. */
export function family(
  name: string,
  help: string,
  readings: number | boolean | readonly Reading[],
): Family {
  const all: readonly Reading[] = typeof readings === "object" ? readings : [[{}, readings]];
  return {
    name: PREFIX + name,
    type: name.endsWith("_total") ? "counter" : "gauge",
    help,
    values: all.flatMap(([labels, value]) =>
      value === undefined ? [] : [{ labels, value: Number(value) }],
    ),
  };
}
