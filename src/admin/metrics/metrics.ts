/** Answers scrapes. Only the histograms are kept here; all else is read when it is asked for. */
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Registry } from "prom-client";
import type { Site } from "../../cluster/site.js";
import { version } from "../../manifest.js";
import type { Network } from "../../peers/network.js";
import type { Storage, StorageStats } from "../../storage/storage.js";
import { Door, type Engine } from "../../sync/index.js";
import type { Notify } from "../../notice.js";
import type { Denials } from "../api/api.js";
import type { Commands } from "../commands.js";
import { EventLoopDelay } from "./event-loop.js";
import { expose } from "./exposition.js";
import { family, type Family } from "./family.js";
import { durations } from "./histogram.js";
import { networkFamilies, peerFamilies } from "./peers.js";
import { siteFamilies } from "./sites.js";
import { standardMetrics } from "./standard.js";
import { tableFamilies } from "./tables.js";
import { TopKeys, type TopSettings } from "./top-keys.js";

export interface LogStats {
  readonly waitingLines: number;
  readonly droppedLines: number;
}

interface Sources {
  readonly engine: Engine;
  readonly network: Pick<Network, "status" | "warnings">;
  readonly storage: Pick<Storage, "now" | "stats" | "onCommit">;
  readonly commands: Commands;
  readonly settings: TopSettings;
  readonly site?: Site;
  readonly denials: Readonly<Denials>;
  /** A program that embeds stickd has a log of its own, and its own metrics of the process. */
  readonly log?: LogStats;
}

function storageFamilies(stats: StorageStats): Family[] {
  return [
    family("storage_healthy", "Whether updates are stored and acknowledged.", stats.isHealthy),
    family("storage_failures_total", "Commits and snapshots that failed.", stats.failures),
    family("storage_damaged_files", "Files found damaged at the start.", stats.damagedFiles),
    family("storage_size_bytes", "The size of the snapshot and journals.", stats.sizeBytes),
    family("storage_snapshots_total", "Snapshots written.", stats.snapshots),
  ];
}

function logFamilies({ waitingLines, droppedLines }: LogStats): Family[] {
  return [
    family("log_waiting_lines", "Log lines that stderr has not taken yet.", waitingLines),
    family("log_dropped_lines_total", "Log lines dropped because too many waited.", droppedLines),
  ];
}

function processFamilies(): Family[] {
  const { user, system } = process.cpuUsage();
  const build = { version, node_version: process.versions.node };
  return [
    family("build_info", "Always 1; the labels give the versions.", [[build, 1]]),
    family("process_start_time_seconds", "When the process began.", performance.timeOrigin / 1000),
    family("process_cpu_seconds_total", "User and system CPU time.", (user + system) / 1e6),
    family("process_resident_memory_bytes", "Resident memory.", process.memoryUsage.rss()),
  ];
}

export class Metrics {
  private readonly propagation = durations(
    "propagation_seconds",
    "From reading a change until it is written for a node.",
  );
  private readonly commits = durations("storage_commit_seconds", "To write and sync one commit.");
  private readonly eventLoop = new EventLoopDelay();
  private readonly topKeys: TopKeys;
  private readonly standard: Registry | undefined;
  /** By whether it has the top keys. */
  private readonly scraping = new Map<boolean, Promise<string>>();

  constructor(
    private readonly sources: Sources,
    private readonly notify: Notify,
  ) {
    const { engine, storage, commands, settings, log } = sources;
    this.standard = log && standardMetrics();
    this.topKeys = new TopKeys(commands, settings, notify);
    engine.onPropagated = (arrivedMs) =>
      this.propagation.observe((storage.now() - arrivedMs) / 1000);
    storage.onCommit = (durationMs) => this.commits.observe(durationMs / 1000);
  }

  /** Scrapes that overlap share one answer, so any number of them costs one scan for top keys. */
  scrape(withKeys = true): Promise<string> {
    const running = this.scraping.get(withKeys);
    if (running) return running;
    const scraping = this.collect(withKeys)
      .catch((error: unknown) => {
        const fields = { error: String(error) };
        this.notify({ level: "error", code: "SCRAPE_FAILED", message: "scrape failed", fields });
        throw error;
      })
      .finally(() => this.scraping.delete(withKeys));
    this.scraping.set(withKeys, scraping);
    return scraping;
  }

  stop(): void {
    this.eventLoop.stop();
  }

  private async collect(withKeys: boolean): Promise<string> {
    const topKeys = withKeys ? [await this.topKeys.family()] : [];
    const { engine, network, storage, site, denials, log } = this.sources;
    const door = new Door(engine);
    const tables = await tableFamilies(door);
    await nextTurn();
    const status = network.status();
    const warnings = [...engine.warnings, ...network.warnings];
    const families = [
      ...peerFamilies(door, status, storage.now()),
      ...networkFamilies(status),
      ...siteFamilies(site, storage.now()),
      ...tables,
      family(
        "warnings_total",
        "Warnings about tables and limits, logged or not.",
        warnings.map(([code, count]) => [{ code }, count]),
      ),
      ...topKeys,
      family(
        "api_denied_requests_total",
        "API requests with a wrong or missing token, and changes asked with the read token.",
        Object.entries(denials).map(([code, count]) => [{ code }, count]),
      ),
      ...storageFamilies(storage.stats),
      this.eventLoop.longest(),
      ...(log ? logFamilies(log) : []),
      ...processFamilies(),
    ];
    const own = await expose(families, [this.propagation, this.commits, this.eventLoop.delays]);
    if (!this.standard) return own;
    await nextTurn();
    return `${own}\n${await this.standard.metrics()}`;
  }
}
