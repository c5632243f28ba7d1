/** Lines over a socket, with back-pressure both ways. Both ends of the admin socket use it. */
import type { Socket } from "node:net";
import { CommandError, type CommandErrorCode } from "../tables/errors.js";

export const SOCKET_NAME = "admin.sock";

/** In characters. It bounds a request, and each message that follows one. */
export const MAX_REQUEST_LENGTH = 4 << 20;

/**
 * A connection that begins with `{"command", "args"}` carries one of these per line, each way.
 * The end is spelled out, so that a stream that was cut short is never taken for a whole one.
 */
export interface Frame {
  readonly data?: unknown;
  readonly end?: true;
  readonly error?: { readonly code: CommandErrorCode; readonly message: string };
}

/** For a word or a piece of input in a frame. `String` throws on some objects, and garbles the rest. */
export function asText(value: unknown): string {
  if (typeof value === "string" || typeof value === "number") return String(value);
  throw new CommandError("BAD_REQUEST", "the request has something else where a string belongs");
}

export class LineTooLongError extends CommandError {}

export class Channel {
  private text = "";
  private hasEnded = false;
  private isDiscarding = false;
  private wake: (() => void) | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly maxLineLength = Infinity,
  ) {
    const end = (): void => {
      this.hasEnded = true;
      this.wake?.();
    };
    socket.setEncoding("utf8").on("end", end).on("close", end).on("error", end);
    socket.on("data", (chunk: string) => {
      if (this.isDiscarding) return;
      this.text += chunk;
      socket.pause();
      this.wake?.();
    });
  }

  get isOpen(): boolean {
    return this.socket.writable;
  }

  /** `undefined` at the end, or after `patienceMs` without input. The last line needs no newline. */
  async read(patienceMs?: number): Promise<string | undefined> {
    for (let searched = 0; ;) {
      const at = this.text.indexOf("\n", searched);
      searched = at < 0 ? this.text.length : at;
      if (searched > this.maxLineLength) {
        throw new LineTooLongError(
          "BAD_REQUEST",
          `the line is over ${this.maxLineLength} characters`,
        );
      }
      if (at >= 0 || (this.hasEnded && searched > 0)) {
        const line = this.text.slice(0, searched);
        this.text = this.text.slice(searched + 1);
        return line;
      }
      if (this.hasEnded || !(await this.input(patienceMs))) return undefined;
    }
  }

  /** Resolves once the text has left, or the connection has. */
  write(text: string): Promise<void> {
    return new Promise((resolve) => {
      if (this.isOpen) this.socket.write(text, () => resolve());
      else resolve();
    });
  }

  send(frame: Frame | { command: string; args: unknown }): Promise<void> {
    return this.write(`${JSON.stringify(frame)}\n`);
  }

  /** Goes on reading, since a close with unread input would cost the other end our last words. */
  end(): void {
    this.isDiscarding = true;
    this.socket.end().resume();
  }

  private input(patienceMs: number | undefined): Promise<boolean> {
    return new Promise((resolve) => {
      // After a stall of our own, input that is waiting gets its turn before we give up.
      const giveUp = (): unknown => setImmediate(resolve, false);
      const timer = patienceMs === undefined ? undefined : setTimeout(giveUp, patienceMs);
      this.wake = () => {
        clearTimeout(timer);
        resolve(true);
      };
      this.socket.resume();
    });
  }
}
