/** Numbers for the names in `server_key`, so that a row holds one word. */

export const NO_NAME = 0;

const MAX_NAMES = 200_000;
const MAX_NAME_BYTES = 32 << 20;

export class ServerNames {
  private readonly names = [""];
  private readonly numbers = new Map([["", NO_NAME]]);
  private sizeBytes = 0;

  constructor(private readonly onFull: () => void) {}

  /** Past the limit a new name is `NO_NAME`, and HAProxy falls back on `server_id`. */
  numberOf(name: string): number {
    const known = this.numbers.get(name);
    if (known !== undefined) return known;
    if (this.names.length > MAX_NAMES || this.sizeBytes + name.length > MAX_NAME_BYTES) {
      this.onFull();
      return NO_NAME;
    }
    this.sizeBytes += name.length;
    this.numbers.set(name, this.names.length);
    return this.names.push(name) - 1;
  }

  nameOf(number: number): string {
    return this.names[number];
  }
}
