/** The faults by which HAProxy's releases differ. A model without a version has none of them. */

export interface Faults {
  /** Rules see an entry until the purge reaches it, so a write cannot shorten its life. */
  readonly expiresLate: boolean;
  /** A new entry is first looked at after the table's whole `expire`, whatever the update says. */
  readonly startsWithWholeExpire: boolean;
  /** A timed update may give an entry more than the table's `expire`. */
  readonly takesAnyLifetime: boolean;
  /** What arrives in a lesson that it asked for is never acknowledged, not afterwards either. */
  readonly acksNoLesson: boolean;
}

const NONE: Faults = {
  expiresLate: false,
  startsWithWholeExpire: false,
  takesAnyLifetime: false,
  acksNoLesson: false,
};

const FAULTS = {
  "2.6": { ...NONE, expiresLate: true, startsWithWholeExpire: true, takesAnyLifetime: true },
  "3.0": { ...NONE, expiresLate: true, startsWithWholeExpire: true },
  "3.2": { ...NONE, expiresLate: true },
  "3.4": { ...NONE, expiresLate: true, acksNoLesson: true },
} satisfies Record<string, Faults>;

export type Version = keyof typeof FAULTS;

export const faultsOf = (version?: Version): Faults => (version ? FAULTS[version] : NONE);
