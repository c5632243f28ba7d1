/**
 * A keyed hash of 32-bit words, made of HalfSipHash's rounds: one per word and three to finish.
 * Clients choose the keys, and the quicker multiplicative hashes have collisions that hold under
 * every seed.
 */

export interface HashSeed {
  readonly low: number;
  readonly high: number;
}

export function randomSeed(random: () => number): HashSeed {
  return { low: (random() * 2 ** 32) | 0, high: (random() * 2 ** 32) | 0 };
}

const FINAL_ROUNDS = 3;

export function hashWords(words: Uint32Array, count: number, seed: HashSeed): number {
  let a = seed.low | 0;
  let b = seed.high ^ count;
  let c = seed.low ^ 0x6c796765;
  let d = seed.high ^ 0x74656462;
  for (let i = 0; i < count + FINAL_ROUNDS; i++) {
    const word = i < count ? words[i] | 0 : 0;
    if (i === count) c ^= 0xff;
    d ^= word;
    a = (a + b) | 0;
    b = ((b << 5) | (b >>> 27)) ^ a;
    a = (a << 16) | (a >>> 16);
    c = (c + d) | 0;
    d = ((d << 8) | (d >>> 24)) ^ c;
    a = (a + d) | 0;
    d = ((d << 7) | (d >>> 25)) ^ a;
    c = (c + b) | 0;
    b = ((b << 13) | (b >>> 19)) ^ c;
    c = (c << 16) | (c >>> 16);
    a ^= word;
  }
  return b ^ d;
}
