/**
 * The bins of a histogram. Each value up to 100 has its own. Above that they end at round numbers,
 * which is where limits are: 105, 110 … 200, 210 … 1000, 1050 and so on. None is over 5% wide, and
 * a bin stands for its highest value, so a percentile is never too low. Stored: never change them.
 */

const EXACT = 100;
/** Per power of ten: 20 steps of 5, then 80 of 10. */
const PER_DECADE = 100;
const FINE = 20;

/** Up to 10^10, which is past any 32-bit value. */
export const BIN_COUNT = EXACT + 1 + 8 * PER_DECADE;

export function binOf(value: number): number {
  if (value <= EXACT) return value;
  let bin = EXACT;
  let scale = 1;
  for (; value > 1000 * scale; scale *= 10) bin += PER_DECADE;
  if (value <= 200 * scale) return bin + Math.ceil(value / (5 * scale)) - 100 / 5;
  return bin + FINE + Math.ceil(value / (10 * scale)) - 200 / 10;
}

export function highestIn(bin: number): number {
  if (bin <= EXACT) return bin;
  const step = ((bin - EXACT - 1) % PER_DECADE) + 1;
  const scale = 10 ** Math.floor((bin - EXACT - 1) / PER_DECADE);
  return scale * (step <= FINE ? 100 + 5 * step : 200 + 10 * (step - FINE));
}

/** The bins that are not empty, as pairs of varints in a string of bytes: the step to it, its count. */
export type Packed = string;

const packing = Buffer.alloc(10 * BIN_COUNT);

export function pack(counts: Float64Array | Uint32Array): Packed {
  let length = 0;
  const put = (number: number): void => {
    let rest = number;
    for (; rest >= 128; rest = Math.floor(rest / 128)) packing[length++] = 128 + (rest % 128);
    packing[length++] = rest;
  };
  for (let bin = 1, last = 0; bin < BIN_COUNT; bin++) {
    if (counts[bin] === 0) continue;
    put(bin - last);
    put(counts[bin]);
    last = bin;
  }
  return packing.toString("latin1", 0, length);
}

/** From the lowest bin up. */
export function eachBin(packed: Packed, visit: (bin: number, count: number) => void): void {
  for (let at = 0, bin = 0, isStep = true; at < packed.length; isStep = !isStep) {
    let number = 0;
    for (let scale = 1, byte = 128; byte >= 128; scale *= 128) {
      byte = packed.charCodeAt(at++);
      number += (byte & 127) * scale;
    }
    if (isStep) bin += number;
    else visit(bin, number);
  }
}

export function totalOf(packed: Packed, fromBin = 0): number {
  let total = 0;
  eachBin(packed, (bin, count) => {
    if (bin >= fromBin) total += count;
  });
  return total;
}

export function sumOf(histograms: readonly Packed[]): Packed {
  const counts = new Float64Array(BIN_COUNT);
  for (const packed of histograms) eachBin(packed, (bin, count) => (counts[bin] += count));
  return pack(counts);
}

/** A histogram that has, above any value, as many keys as that of `histograms` which has most there. */
export function envelopeOf(histograms: readonly Packed[]): Packed {
  const most = new Float64Array(BIN_COUNT + 1);
  for (const packed of histograms) {
    let left = totalOf(packed);
    eachBin(packed, (bin, count) => {
      most[bin] = Math.max(most[bin], left);
      left -= count;
    });
  }
  for (let bin = BIN_COUNT - 1; bin > 0; bin--) most[bin] = Math.max(most[bin], most[bin + 1]);
  for (let bin = 1; bin < BIN_COUNT; bin++) most[bin] -= most[bin + 1];
  return pack(most);
}
