// Writes a past into a data folder, for a stickd that is yet to start on it.
import { Archive } from "../../src/history/archive.js";
import { Files } from "../../src/history/files.js";
import { paced } from "../../src/history/pace.js";
import { idOf } from "../../src/history/series.js";
import { Tally } from "../../src/history/tally.js";
import { floorTo, MINUTE_MS } from "../../src/history/tiers.js";

export interface Seed {
  /**
   * The stem on the wire, such as `/rate` for `rate.local` in a peers section. `keySize` is 4 for
   * `ip`, 16 for `ipv6`, and one more than `len` for a string.
   */
  table: { name: string; keyType: string; keySize: number };
  field: string;
  /** 0 for `conn_cur`. */
  periodMs: number;
  /** Each key's highest value in that minute, by key or just as a list. `undefined` is a gap. */
  peaks(minuteMs: number): Record<string, number> | number[] | undefined;
}

export interface Span {
  fromMs: number;
  /** By default now. The minute that it lies in is left out. */
  toMs?: number;
  /** Only every so many minutes are written, and the rest are gaps. For long spans. */
  every?: number;
}

export async function seedHistory(dataDir: string, span: Span, ...seeds: Seed[]): Promise<void> {
  const { fromMs, toMs = Date.now(), every = 1 } = span;
  const archive = new Archive();
  const files = new Files(dataDir, archive, ({ message, fields }) => {
    throw new Error(`${message}: ${JSON.stringify(fields)}`);
  });
  await files.load();
  const endMs = floorTo(toMs, MINUTE_MS);
  for (let timeMs = floorTo(fromMs, MINUTE_MS); timeMs < endMs; timeMs += every * MINUTE_MS) {
    for (const seed of seeds) {
      const peaks = seed.peaks(timeMs);
      if (!peaks) continue;
      if (archive.minuteMs !== timeMs) archive.begin(timeMs);
      const keys = Object.keys(peaks);
      const tally = new Tally((row) =>
        Array.isArray(peaks) ? `10.0.${row >> 8}.${row & 255}` : keys[row],
      );
      Object.values(peaks).forEach((value, row) => value > 0 && tally.offer(row, 0, value));
      if (tally.hasNews) archive.record(idOf(seed), timeMs, tally.bucket());
    }
  }
  const lastMs = archive.minuteMs;
  archive.minuteMs = endMs;
  await paced(archive.rollUp());
  archive.trim();
  archive.dropped.clear();
  for (const page of archive.pages) page.isStale = true;
  if (lastMs > -Infinity) await files.save();
}
