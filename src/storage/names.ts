/**
 * The files of a data folder. Snapshot N holds all that was in the journals before N, so the state
 * is the newest snapshot followed by the journals from its number on.
 */

export interface StoredFile {
  readonly name: string;
  readonly kind: "snapshot" | "journal";
  readonly number: number;
}

export const UNFINISHED_SNAPSHOT = "snapshot.tmp";

export function fileName(kind: StoredFile["kind"], number: number): string {
  return `${kind}-${String(number).padStart(10, "0")}`;
}

/** In the order of reading. */
export function storedFiles(names: readonly string[]): StoredFile[] {
  return names
    .flatMap((name): StoredFile[] => {
      const match = /^(snapshot|journal)-(\d{10,15})$/.exec(name);
      if (!match) return [];
      return [
        { name, kind: match[1] === "snapshot" ? "snapshot" : "journal", number: Number(match[2]) },
      ];
    })
    .sort((a, b) => a.number - b.number || (a.kind === "snapshot" ? -1 : 1));
}
