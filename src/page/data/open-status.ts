/** As much of the verdict of `stickd status` as the metrics bear out, for a page without a token. */
import { counted, percent, someOf } from "../format.js";
import type { Status } from "./answers.js";
import type { Fleet, FleetNode } from "./fleet.js";

// As in `stickd status`.
export const NEARLY_FULL = 0.9;
const MEMORY_NEARLY_FULL = 0.7;

export function openStatus({ scrape, nodes, tables, sites }: Fleet): Status {
  const messages: string[] = [];
  const when = (isWrong: boolean, message: string): unknown => isWrong && messages.push(message);
  const naming = (what: string, names: string[]): unknown =>
    when(names.length > 0, `${what}: ${someOf([...new Set(names)])}`);
  const nodesThat = (test: (node: FleetNode) => boolean): string[] =>
    nodes.filter(test).map(({ name }) => name);
  const memory =
    (scrape.one("tables_memory_bytes") ?? 0) / (scrape.one("tables_memory_limit_bytes") ?? 1);

  when(scrape.one("storage_healthy") === 0, "the data folder cannot be written");
  when(Boolean(scrape.one("storage_damaged_files")), "stickd started with damaged files");
  when(sites?.isRedisUp === false, "Redis is out of reach");
  naming(
    "sidecars that are not in sync",
    sites?.isRedisUp ? sites.sidecars.flatMap((one) => (one.isInSync ? [] : [one.name])) : [],
  );
  when(nodes.length === 0, "no node is connected");
  naming(
    "not connected",
    nodesThat(({ isUp }) => !isUp),
  );
  naming(
    "still in a resync",
    nodesThat(({ isUp, isInSync }) => isUp && !isInSync),
  );
  naming(
    "tables that differ between nodes",
    scrape.all("table_mismatches").map(({ labels }) => labels.table ?? ""),
  );
  naming(
    "nearly full",
    tables.flatMap(({ name, fill = 0 }) => (fill >= NEARLY_FULL ? [name] : [])),
  );
  when(memory >= MEMORY_NEARLY_FULL, `the tables hold ${percent(memory)} of --max-memory`);
  when((scrape.one("tables_fill_ratio") ?? 0) >= NEARLY_FULL, "the fleet has too many tables");

  const inSync = nodesThat(({ isInSync }) => isInSync).length;
  const figures = `${inSync} of ${counted(nodes.length, "node")} in sync, ${counted(tables.length, "table")}`;
  const ok = messages.length === 0;
  return {
    ok,
    summary: `The metrics show ${ok ? "no problem" : "trouble"}: ${figures}.`,
    problems: messages.map((message) => ({ message })),
    omitted: 0,
  };
}
