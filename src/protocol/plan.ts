/** A definition reduced, once, to what decoding and encoding an update need. */
import type { DataKind } from "./data-types.js";
import type { TableDefinition } from "./definition.js";
import { WORDS_PER_VALUE } from "./entry.js";

/** One varint, one word. */
export const STEP_WORD = 0;
/** One word, sign-extended to 64 bits on the wire. */
export const STEP_SIGNED = 1;
/** One varint, two words. */
export const STEP_WIDE = 2;
export const STEP_SERVER_KEY = 3;

export interface Plan {
  readonly hasStringKey: boolean;
  readonly keySize: number;
  /** One step for each value on the wire. */
  readonly steps: Uint8Array;
  readonly hasServerKey: boolean;
  /** Each step reads as one word. */
  readonly hasOnlyWords: boolean;
}

function stepsOf(kind: DataKind): number[] {
  switch (kind) {
    case "serverId":
      return [STEP_SIGNED];
    case "counter64":
      return [STEP_WIDE];
    case "serverKey":
      return [STEP_SERVER_KEY];
    default:
      return Array<number>(WORDS_PER_VALUE[kind]).fill(STEP_WORD);
  }
}

export function planFor({ keyType, keySize, fields }: TableDefinition): Plan {
  const steps: number[] = [];
  for (const { type, length } of fields) {
    const own = stepsOf(type.kind);
    for (let element = 0; element < length; element++) steps.push(...own);
  }
  return {
    hasStringKey: keyType === "string",
    keySize,
    steps: Uint8Array.from(steps),
    hasOnlyWords: steps.every((step) => step === STEP_WORD || step === STEP_SIGNED),
    hasServerKey: steps.includes(STEP_SERVER_KEY),
  };
}
