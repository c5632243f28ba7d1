/**
 * The daemon's stderr, which never makes it wait for a reader. Writes are non-blocking system calls
 * on the main thread: one that blocked in the thread pool would starve the data folder, and one that
 * blocked in any thread would hold up the exit.
 */
import { fstatSync, writeSync } from "node:fs";
import { inspect } from "node:util";
import { onEveryBeat } from "../beat.js";
import { LineQueue } from "./line-queue.js";

const STDERR = 2;

/** Several thousand lines: enough for every node of a large fleet to connect at once. */
const MAX_WAITING_BYTES = 1 << 20;

/** At the exit, the backlog gets the first wait. The second is for its last lines alone. */
const BACKLOG_WAIT_MS = 700;
const LAST_LINES_WAIT_MS = 300;
const LAST_LINES_BYTES = 4096;
const EXIT_RETRY_MS = 5;

/** Node has no public way to do this. A file has no handle, and no reader to wait for. */
interface WithHandle {
  readonly _handle?: { setBlocking?(isBlocking: boolean): unknown };
}

class Stderr {
  readonly queue = new LineQueue((bytes, offset) => this.take(bytes, offset), MAX_WAITING_BYTES);
  private readonly isFile = fstatSync(STDERR).isFile();
  /** Where the file ended when it last refused a write. */
  private fullAtBytes = 0;
  /** The last refusal came from a reader that is behind, not from one that has gone or a full disk. */
  private isReaderBehind = false;
  private stopRetrying: (() => void) | undefined;

  write(text: string): void {
    this.queue.push(text);
    this.flush();
  }

  /** Blocks, so it is for the exit alone. */
  finish(): void {
    this.drain(BACKLOG_WAIT_MS);
    this.queue.trim(LAST_LINES_BYTES);
    this.drain(LAST_LINES_WAIT_MS);
  }

  private drain(waitMs: number): void {
    const deadlineMs = performance.now() + waitMs;
    const never = new Int32Array(new SharedArrayBuffer(4));
    while (!this.flush() && this.isReaderBehind && performance.now() < deadlineMs) {
      Atomics.wait(never, 0, 0, EXIT_RETRY_MS);
    }
  }

  private flush(): boolean {
    // Each time, since any process that shares the pipe or socket can make it blocking again.
    (process.stderr as WithHandle)._handle?.setBlocking?.(false);
    // Emptying a log is the usual cure for a full disk, and takes the start of a cut line with it.
    if (this.fullAtBytes > 0 && this.fileSizeBytes() < this.fullAtBytes) this.queue.rewind();
    const isOut = this.queue.flush();
    this.fullAtBytes = isOut ? 0 : this.fileSizeBytes();
    if (isOut) {
      this.stopRetrying?.();
      this.stopRetrying = undefined;
    } else {
      this.stopRetrying ??= onEveryBeat(() => this.flush());
    }
    return isOut;
  }

  private fileSizeBytes(): number {
    try {
      return this.isFile ? fstatSync(STDERR).size : 0;
    } catch {
      return 0;
    }
  }

  /** Any refusal may pass: a disk gets room, and a named pipe a new reader. */
  private take(bytes: Buffer, offset: number): number {
    try {
      return writeSync(STDERR, bytes, offset);
    } catch (error) {
      this.isReaderBehind = (error as NodeJS.ErrnoException).code === "EAGAIN";
      return 0;
    }
  }
}

let stderr: Stderr | undefined;

/** From the first call on, what Node itself would print there takes its turn in the queue too. */
export function daemonStderr(): Pick<Stderr, "queue" | "write"> {
  if (stderr) return stderr;
  const own = (stderr = new Stderr());
  process.stderr.write = (chunk: string | Uint8Array, ...rest: unknown[]): boolean => {
    own.write(Buffer.from(chunk).toString());
    const done = rest.at(-1);
    if (typeof done === "function") process.nextTick(done);
    return true;
  };
  process.on("uncaughtException", (error) => {
    own.write(`${inspect(error)}\n`);
    process.exit(1);
  });
  process.on("exit", () => own.finish());
  return own;
}
