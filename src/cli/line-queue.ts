/**
 * Lines on their way to an outlet that may take them late, in part or never. The oldest give way to
 * the newest, a report stands in their place, and a line that was begun is always finished first.
 */

/** Takes what it can without waiting, and returns how many bytes that was. */
export type Outlet = (bytes: Buffer, offset: number) => number;

export class LineQueue {
  droppedLines = 0;
  /** The line that stands for so many dropped ones. */
  report: (count: number) => string = () => "";
  private readonly lines: string[] = [];
  private sizeBytes = 0;
  private unreported = 0;
  private begun: { readonly bytes: Buffer; offset: number } | undefined;

  constructor(
    private readonly outlet: Outlet,
    private readonly limitBytes: number,
  ) {}

  get waitingLines(): number {
    return this.lines.length + (this.begun ? 1 : 0);
  }

  push(line: string): void {
    this.lines.push(line);
    this.sizeBytes += Buffer.byteLength(line);
    this.trim(this.limitBytes);
  }

  /** The newest line stays, whatever its size. */
  trim(limitBytes: number): void {
    while (this.sizeBytes > limitBytes && this.lines.length > 1) {
      this.shift();
      this.droppedLines++;
      this.unreported++;
    }
  }

  /** For when the outlet has lost what it took of the line that was begun. */
  rewind(): void {
    if (this.begun) this.begun.offset = 0;
  }

  /** Returns whether all is out. One write a line, since a pipe takes a short one whole or not at all. */
  flush(): boolean {
    while (this.waitingLines > 0) {
      const line = this.begun ?? { bytes: Buffer.from(this.next()), offset: 0 };
      const takenBytes = this.outlet(line.bytes, line.offset);
      if (takenBytes === 0 && line.bytes.length > 0) return false;
      if (!this.begun) this.removeNext();
      line.offset += takenBytes;
      this.begun = line.offset < line.bytes.length ? line : undefined;
    }
    return true;
  }

  private next(): string {
    return this.unreported > 0 ? this.report(this.unreported) : this.lines[0];
  }

  private removeNext(): void {
    if (this.unreported > 0) this.unreported = 0;
    else this.shift();
  }

  private shift(): void {
    this.sizeBytes -= Buffer.byteLength(this.lines.shift() ?? "");
  }
}
