/** Values written back as haproxy.cfg has them, so that a fix can be pasted. */
import { formatField, type Field, type TableDefinition } from "../../protocol/definition.js";

type Units = readonly (readonly [suffix: string, factor: number])[];

const TIME_UNITS: Units = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["m", 60_000],
  ["s", 1000],
  ["ms", 1],
];

const SIZE_UNITS: Units = [
  ["g", 2 ** 30],
  ["m", 2 ** 20],
  ["k", 2 ** 10],
];

function inLargestUnit(value: number, units: Units): string {
  const unit = units.find(([, factor]) => value > 0 && value % factor === 0);
  return unit ? `${value / unit[1]}${unit[0]}` : String(value);
}

export function formatDuration(durationMs: number): string {
  return inLargestUnit(durationMs, TIME_UNITS);
}

export function formatSize(size: number): string {
  return inLargestUnit(size, SIZE_UNITS);
}

/** What follows `type`. */
export function formatKey({
  keyType,
  keySize,
}: Pick<TableDefinition, "keyType" | "keySize">): string {
  if (keyType !== "string" && keyType !== "binary") return keyType;
  return `${keyType} len ${keyType === "string" ? keySize - 1 : keySize}`;
}

/** An item of a `store` list, with a unit on its period. */
export function formatStored(field: Field): string {
  const written = formatField(field);
  if (field.type.kind !== "rate") return written;
  return written.replace(/\d+\)$/, `${formatDuration(field.periodMs)})`);
}
