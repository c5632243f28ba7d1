/** Finds entries of the `tables` setting whose names are misspelt, and so have no effect. */
import { escapeText } from "../../protocol/text.js";
import type { EngineOptions } from "../../sync/index.js";
import { isMisspelling } from "../suggest.js";
import { finding, type Finding } from "./finding.js";
import type { CheckedTable } from "./roles.js";

/** A search by spelling reads every table's name, so only the first unknown names get one. */
const MAX_SEARCHES = 20;

function bare(name: string): string {
  return name.slice(name.indexOf("/") + 1);
}

/** A name that is like no table's is taken to be another node's. */
export function* checkNamed(
  tables: readonly CheckedTable[],
  { tables: entries }: EngineOptions,
): Generator<Finding> {
  const named = new Set(entries.map(({ name }) => bare(name)));
  const known = new Set(tables.map(({ name }) => bare(name)));
  const unnamed = tables.filter(({ name }) => !named.has(bare(name)));
  for (const written of named.difference(known).values().take(MAX_SEARCHES)) {
    const table = unnamed.find(({ name }) => isMisspelling(written, bare(name)));
    if (!table) continue;
    yield finding(
      "SETTING_MISSPELT",
      table,
      `stickd's tables setting names ${escapeText(written)}, which this file lacks, so it does not apply to ${table.label}`,
      `unless it is another node's table, write ${escapeText(bare(table.name))} there`,
    );
  }
}
