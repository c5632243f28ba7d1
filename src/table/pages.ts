/** The memory that rows lie in. */

/** Large, so that the pages' own objects stay in the processor's cache. */
export const PAGE_WORDS = 1 << 20;

/** Stands in for every page that has no row. Never written. */
export const BLANK_PAGE = new Uint32Array(PAGE_WORDS);
export const BLANK_TIMES = new Float64Array(BLANK_PAGE.buffer);

/** Tiny pages are cut from a slab, since each buffer of its own is work for the collector. */
const SLAB_BYTES = 4096;
let slab = new ArrayBuffer(0);
let slabAt = 0;

/**
 * glibc puts a large allocation 16 bytes into a page of memory. This much further a line of the
 * processor's cache begins, so that a row of 64 bytes takes one line and not two.
 */
const LINE_OFFSET_BYTES = 48;

export function newPage(words: number): Uint32Array {
  const sizeBytes = 4 * words;
  if (sizeBytes > SLAB_BYTES / 16)
    return new Uint32Array(new ArrayBuffer(LINE_OFFSET_BYTES + sizeBytes), LINE_OFFSET_BYTES);
  if (slabAt + sizeBytes > slab.byteLength) [slab, slabAt] = [new ArrayBuffer(SLAB_BYTES), 0];
  slabAt += sizeBytes;
  return new Uint32Array(slab, slabAt - sizeBytes, words);
}
