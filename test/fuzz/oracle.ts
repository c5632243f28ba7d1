/** What makes a case fail, whatever its target: an error that gets out, or a large allocation. */
import assert from "node:assert/strict";
import { Dice } from "../simulation/clock.js";

export interface Case {
  readonly dice: Dice;
  /** For a file or a socket. Cases share it. */
  readonly folder: string;
  /** Shows the input when a case is replayed. */
  show(label: string, input: Buffer | string): void;
}

/** Returns how the input fared: "accepted", or why not. It catches only documented errors. */
export type Target = (each: Case) => Promise<string>;

/** Far above what a sound case leaves for the collector. */
const MAX_GROWTH_BYTES = 96 << 20;

let startBytes = Infinity;

function usedBytes(): number {
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** For the moments at which a case holds the most, since a collection may come before its end. */
export function checkMemory(): void {
  const grownBytes = usedBytes() - startBytes;
  assert(grownBytes <= MAX_GROWTH_BYTES, `the case allocated ${grownBytes >> 20} MiB`);
}

/** Strangers' bytes must not reach a terminal. */
export function checkPrintable(text: string): void {
  const at = text.search(/[^\n -~]/);
  assert(at < 0, `not printable: ${JSON.stringify(text.slice(Math.max(0, at - 80), at + 20))}`);
}

/** For `catch`: lets through all but the one documented kind of error. */
export function expected<T>(error: unknown, kind: new (...args: never[]) => T): T {
  if (error instanceof kind) return error;
  throw error;
}

export function replayCommand(name: string, seed: number, index: number): string {
  return `npm run fuzz -- ${name} --seed ${seed} --case ${index}`;
}

/** A case depends on its seed and index alone. */
export async function runCase(
  target: Target,
  seed: number,
  index: number,
  folder: string,
  show: Case["show"] = () => undefined,
): Promise<string> {
  const dice = new Dice((Math.floor(new Dice(seed).fraction() * 2 ** 32) + index) | 0);
  startBytes = usedBytes();
  try {
    const outcome = await target({ dice, folder, show });
    checkMemory();
    return outcome;
  } finally {
    startBytes = Infinity;
  }
}
