/** The heaviest keys of the tables in `--metrics-top`: the only series that name a key. */
import type { Settings } from "../../config/settings.js";
import { escapeWord } from "../../protocol/text.js";
import type { Notify } from "../../notice.js";
import type { Commands } from "../commands.js";
import { CommandError } from "../tables/errors.js";
import { family, type Family, type Reading } from "./family.js";

export type TopSettings = Pick<Settings, "metricsTop" | "metricsTopKeys">;
type Choice = Settings["metricsTop"][number];

export class TopKeys {
  /** Those whose failure is in the log. */
  private readonly failing = new Set<Choice>();

  constructor(
    private readonly commands: Commands,
    private readonly settings: TopSettings,
    private readonly notify: Notify,
  ) {}

  async family(): Promise<Family> {
    // Two choices can spell the same table and field, and a series must appear once.
    const rankings = new Map<string, Reading[]>();
    for (const choice of this.settings.metricsTop) {
      try {
        rankings.set(...(await this.rank(choice)));
        this.failing.delete(choice);
      } catch (error) {
        if (!(error instanceof CommandError)) throw error;
        this.failed(choice, error);
      }
    }
    const readings = [...rankings.values()].flat();
    return family("table_top_value", "A field of one of the table's heaviest keys.", readings);
  }

  private async rank(choice: Choice): Promise<[id: string, readings: Reading[]]> {
    const { commands, settings } = this;
    const name = escapeWord(choice.table);
    const table = commands.table(name).name;
    const { field, entries } = await commands.top(name, settings.metricsTopKeys, choice.field);
    // A key that ends and returns during the scan can be met twice.
    const values = new Map(entries.map(({ key, data }) => [key, Number(data[field])]));
    return [`${table} ${field}`, [...values].map(([key, value]) => [{ table, field, key }, value])];
  }

  private failed(choice: Choice, { message: error }: CommandError): void {
    if (this.failing.has(choice)) return;
    this.failing.add(choice);
    const message = "a table in --metrics-top cannot be ranked, and has no series until it can";
    const fields = { table: choice.table, error };
    this.notify({ level: "warn", code: "METRICS_TOP_FAILED", message, fields });
  }
}
