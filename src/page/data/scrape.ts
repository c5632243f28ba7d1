/** One answer of `/metrics`, by the names without `stickd_`. */

type Labels = Readonly<Partial<Record<string, string>>>;

export interface Sample {
  readonly labels: Labels;
  /** The labels as written, which tell a series from the others of its name. */
  readonly id: string;
  readonly value: number;
}

const LINE = /^stickd_(\w+)(\{.*\})? (\S+)$/gm;
const LABEL = /(\w+)="((?:[^"\\]|\\.)*)"/g;

function labelsOf(written: string): Labels {
  const pairs = [...written.matchAll(LABEL)].map(([, name, value]) => [
    name,
    value.replace(/\\(.)/g, "$1"),
  ]);
  return Object.fromEntries(pairs) as Labels;
}

export class Scrape {
  private readonly families = new Map<string, Sample[]>();

  constructor(
    text: string,
    readonly atMs: number,
  ) {
    for (const [, name, id = "", value] of text.matchAll(LINE)) {
      const samples = this.all(name);
      samples.push({ labels: labelsOf(id), id, value: Number(value) });
      this.families.set(name, samples);
    }
    if (!this.families.has("build_info")) throw new Error("not stickd's metrics");
  }

  all(name: string): Sample[] {
    return this.families.get(name) ?? [];
  }

  one(name: string): number | undefined {
    return this.all(name).at(0)?.value;
  }

  by(name: string, label: string): Map<string, number> {
    return new Map(this.all(name).map(({ labels, value }) => [labels[label] ?? "", value]));
  }

  /** A counter's growth per second, summed by a label. A new connection counts from zero again. */
  rates(name: string, label: string, before: Scrape | undefined): Map<string, number> {
    const rates = new Map<string, number>();
    if (!before) return rates;
    const earlier = new Map(before.all(name).map(({ id, value }) => [id, value]));
    const seconds = (this.atMs - before.atMs) / 1000;
    for (const { id, labels, value } of this.all(name)) {
      const was = earlier.get(id) ?? 0;
      const group = labels[label] ?? "";
      rates.set(group, (rates.get(group) ?? 0) + (value < was ? value : value - was) / seconds);
    }
    return rates;
  }
}
