// What clients were served and what was ordered, and so what every node must read in the end.
// It knows nothing of what any table holds.

/** The allowed losses that the soak's faults can cause. It clears no count, and keeps the rest. */
export const LOSSES = {
  unsent: "not sent when the node died",
  oldWorker: "counted by an old worker after a reload",
  crossed: "crossed by a restore",
} as const;

export type Loss = keyof typeof LOSSES;

/** One request or change. */
export interface Deed {
  readonly isCount: boolean;
  /** Without an answer it may or may not have happened, and promises nothing. */
  isAnswered: boolean;
  /** The loss that may have taken it. */
  excuse?: Loss;
}

const isOwed = ({ isAnswered, excuse }: Deed) => isAnswered && !excuse;

function listIn<K, V>(lists: Map<K, V[]>, key: K): V[] {
  if (!lists.has(key)) lists.set(key, []);
  return lists.get(key)!;
}

/** One value that rules read, and the judge of it. */
export interface Claim {
  table: string;
  key: number;
  field: string;
  allows(value: number): boolean;
  wanted: string;
}

export class Ledger {
  readonly #requests = new Map<string, Deed[]>();
  readonly #changes = new Map<string, (Deed & { value: number; how: string })[]>();

  request(table: string, key: number): Deed {
    const deed = { isCount: true, isAnswered: false };
    listIn(this.#requests, `${table} ${key}`).push(deed);
    return deed;
  }

  /** Changes of one key must be entered in their order. A lift and a clear have the value 0. */
  change(table: string, key: number, value: number, how: string): Deed {
    const deed = { isCount: false, isAnswered: false, value, how };
    listIn(this.#changes, `${table} ${key}`).push(deed);
    return deed;
  }

  /** A count is never above the requests sent, and below those served only by what is excused. */
  counts(): Claim[] {
    return [...this.#requests].map(([id, deeds]) => {
      const [table, key] = id.split(" ");
      const [least, most] = [deeds.filter(isOwed).length, deeds.length];
      const allows = (value: number) => value >= least && value <= most;
      const wanted = least === most ? `${least}` : `${least} to ${most}`;
      return { table, key: Number(key), field: "http_req_cnt", allows, wanted };
    });
  }

  /** The last change stands. If that one may be lost, so may the one before it stand, and so on. */
  bans(): Claim[] {
    return [...this.#changes].map(([id, deeds]) => {
      const [table, key] = id.split(" ");
      const last = deeds.findLastIndex(isOwed);
      const standing = last < 0 ? [{ value: 0, how: "never set" }, ...deeds] : deeds.slice(last);
      const allows = (value: number) => standing.some((deed) => deed.value === value);
      const wanted = standing.map(({ value, how }) => `${value} (${how})`).join(" or ");
      return { table, key: Number(key), field: "gpt0", allows, wanted };
    });
  }

  /** How many requests and changes were answered, and how many of those each loss could excuse. */
  summary(kind: "requests" | "changes"): { answered: number; owed: number; excuses: string } {
    const lists = kind === "requests" ? this.#requests : this.#changes;
    const deeds = [...lists.values()].flat().filter(({ isAnswered }) => isAnswered);
    const excuses = Object.entries(LOSSES).map(
      ([loss, words]) => `${deeds.filter(({ excuse }) => excuse === loss).length} ${words}`,
    );
    return {
      answered: deeds.length,
      owed: deeds.filter(isOwed).length,
      excuses: excuses.join("; "),
    };
  }
}
