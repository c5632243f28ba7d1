/**
 * A history as text: settings, then steps, with `;` or a new line between them.
 *
 *     layout=one write-to=native; ban A pair k 2; kill 1; wait 8000; lift A pair k
 *
 * A and B are nodes, 1 to 3 sidecars. The tables are `pair`, `bans` and `forever` (no `expire`).
 * A step that cannot be taken, such as a command to a sidecar that is down, does nothing.
 *
 *     ban NODE TABLE KEY VALUE    lift NODE TABLE KEY    request NODE TABLE KEY COUNT
 *     set SIDECAR TABLE KEY VALUE    clear SIDECAR TABLE [KEY]
 *     cut NODE [silently]    mend NODE    move NODE SIDECAR...    reload NODE    restart NODE
 *     kill SIDECAR    start SIDECAR    join    cut-redis    mend-redis    wait MS
 */

/** The first choice of each is the default. */
export const SETTINGS = {
  /** `sites` has Redis, with A at 1 and B at 2. In `pair` and `shards` each node has both. */
  layout: ["one", "sites", "pair", "shards"],
  "write-to": ["undeclared", "native", "emulate"],
  haproxy: ["3.4", "3.2", "3.0", "2.6"],
  /** Each way, in milliseconds. */
  delay: ["1", "10", "50"],
  /** Untouched keys in every table, from before the first step. */
  bystanders: ["no", "yes"],
  /** On connecting: whether a node sends its waiting changes before or after its lesson. */
  changes: ["after", "before"],
  redial: ["prompt", "slow"],
  /** In milliseconds. */
  "forget-after": ["3600000", "20000"],
  /** In a reload: whether the new process dials before or after it has inherited. */
  "hand-over": ["first", "last"],
  /** Whether the node that joins at the end reloads again and again. */
  newcomer: ["calm", "reloading"],
} as const;

export type Settings = {
  -readonly [Name in keyof typeof SETTINGS]: (typeof SETTINGS)[Name][number];
};

export interface History {
  readonly settings: Settings;
  readonly steps: readonly string[];
}

export const DEFAULTS = Object.fromEntries(
  Object.entries(SETTINGS).map(([name, [first]]) => [name, first]),
) as Settings;

export function parse(script: string): History {
  const lines = script.split(/[;\n]/).map((line) => line.trim());
  const words = lines.filter((line) => line.includes("=")).flatMap((line) => line.split(/\s+/));
  const given = words.map((word) => word.split("=") as [string, string]);
  for (const [name] of given) if (!(name in SETTINGS)) throw new Error(`no setting ${name}`);
  const steps = lines.filter((line) => line && !line.includes("="));
  return { settings: { ...DEFAULTS, ...Object.fromEntries(given) }, steps };
}

export function format({ settings, steps }: History) {
  const words = Object.entries(settings)
    .filter(([name, value]) => name === "layout" || value !== DEFAULTS[name as keyof Settings])
    .map(([name, value]) => `${name}=${value}`);
  return [words.join(" "), ...steps].join("; ");
}
