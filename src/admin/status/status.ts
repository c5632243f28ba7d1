/** Whether the fleet is well, and if not, what to do. It tells of the present only. */
import type { Site } from "../../cluster/site.js";
import type { Network } from "../../peers/network.js";
import type { Storage, StorageStats } from "../../storage/storage.js";
import { Door, type Engine } from "../../sync/index.js";
import { describeSites, type SitesView } from "../sites.js";
import { listTables } from "../tables/directory.js";
import { isElsewhere, membersOf, nodeProblems } from "./nodes.js";
import { pairProblems } from "./pairs.js";
import { counted, each, roughly, when, type Findings, type Problem } from "./problem.js";
import { capProblems, mismatchProblems } from "./tables.js";

export interface Status {
  readonly ok: boolean;
  /** One line. */
  readonly summary: string;
  readonly problems: Problem[];
  /** How many more there are than are listed. */
  readonly omitted: number;
}

interface Sources {
  readonly engine: Engine;
  readonly network: Pick<Network, "status" | "refusedCallers">;
  readonly storage: Pick<Storage, "now" | "stats">;
  readonly site?: Site;
}

function diskProblems({ isHealthy, damagedFiles }: StorageStats): Findings[] {
  return [
    when(!isHealthy, {
      code: "STORAGE_FAILED",
      message: "the data folder cannot be written, so a restart of stickd would lose changes",
      fix: "free room on its disk, or mend what the log names; stickd tries again by itself",
    }),
    when(damagedFiles > 0, {
      code: "STORAGE_DAMAGED",
      message: `stickd started with ${counted(damagedFiles, "damaged file")}, so entries may be lost`,
      fix: "check the disk and the files that the log names, then restart stickd",
    }),
  ];
}

function siteProblems({ redis, sidecars = [] }: SitesView): Findings[] {
  if (!redis) return [];
  const isUp = redis.status === "up";
  const why = redis.error ? ` (${redis.error})` : "";
  return [
    when(!isUp, {
      code: "REDIS_DOWN",
      message: `Redis at ${redis.url} is out of reach${why}, so the sums lack other sites' new traffic`,
      fix: "see that Redis runs, and that --redis has its address and password",
    }),
    // Without Redis every sidecar is behind, which is no news.
    each(isUp ? sidecars.filter(({ inSync }) => !inSync) : [], ({ name, id, lastHeardAgeMs }) => ({
      code: "SIDECAR_BEHIND",
      message: `the sidecar ${name} (${id}) is not in sync; it was heard ${roughly(lastHeardAgeMs)} ago`,
      fix: "wait if it has just started or stopped; otherwise run stickd status there",
    })),
  ];
}

export function describeStatus({ engine, network, storage, site }: Sources): Status {
  const door = new Door(engine);
  const nowMs = storage.now();
  const members = membersOf(door, network.status().peers);
  const tables = listTables(door);
  const findings = [
    ...diskProblems(storage.stats),
    ...siteProblems(describeSites(site, nowMs)),
    ...nodeProblems(members, network.refusedCallers(), nowMs),
    ...pairProblems(door),
    mismatchProblems(door),
    ...capProblems(door, tables),
  ];
  const problems = findings.flatMap(({ listed }) => listed);
  const count = findings.reduce((sum, found) => sum + found.count, 0);
  const remote = members.filter(isElsewhere).length;
  const inSync = members.filter(({ connection }) => connection?.resync === "finished").length;
  const figures = [
    `${inSync} of ${counted(members.length - remote, "node")} in sync`,
    ...(remote > 0 ? [`${remote} at other sidecars`] : []),
    counted(tables.length, "table"),
  ];
  const verdict = count === 0 ? "is well" : `has ${counted(count, "problem")}`;
  return {
    ok: count === 0,
    summary: `The fleet ${verdict}: ${figures.join(", ")}.`,
    problems,
    omitted: count - problems.length,
  };
}
