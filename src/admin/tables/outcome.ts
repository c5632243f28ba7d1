/** Waits for a change to reach the disk and the nodes, and tells how far it got. */
import { setTimeout as sleep } from "node:timers/promises";
import type { Site } from "../../cluster/site.js";
import { escapeWord } from "../../protocol/text.js";
import { Door, type Engine, type Mark, type NodeHandle } from "../../sync/index.js";
import type { Logbook } from "../changes/logbook.js";

/** What the commands need of the running sidecar. */
export interface Running {
  readonly engine: Engine;
  readonly now: () => number;
  readonly site?: Site;
  readonly logbook: Logbook;
  /** Has the engine send what is due. */
  wake(): void;
  /** Resolves to whether all changes so far are on disk. */
  commit(): Promise<boolean>;
}

export interface Outcome {
  /** False if the disk is failing: the change holds, but would not survive a restart of stickd. */
  readonly stored: boolean;
  /** Nodes that have acknowledged the change. */
  readonly applied: string[];
  /** Nodes that get it when they connect or finish reloading, or when Redis returns. */
  readonly pending: string[];
  /** With `--redis`: nodes of other sidecars. The change is on its way, and their answers go there. */
  readonly elsewhere?: string[];
}

export interface SetOutcome extends Outcome {
  readonly expireMs: number;
  /** Of a list: how many different keys it had. */
  readonly written?: number;
  readonly warnings?: string[];
}

export interface ClearOutcome extends Outcome {
  readonly removed: number;
  /** Those that lost an entry. */
  readonly tables: string[];
  /** Of a key that was not there: the other tables that hold it. */
  readonly heldIn?: string[];
}

/** How long a connected node is given to acknowledge, before it is reported as pending. */
const PATIENCE_MS = 2000;
/** A list is given longer, at a pace that any healthy node beats. */
const LISTED_KEYS_PER_MS = 20;
const POLL_MS = 5;

/** A command that waits must not keep a stopped stickd alive. */
export function pause(): Promise<void> {
  return sleep(POLL_MS, undefined, { ref: false });
}

export async function outcomeOf(running: Running, mark: Mark, listedKeys = 0): Promise<Outcome> {
  const door = new Door(running.engine);
  const { nodes } = mark;
  running.wake();
  await running.commit();
  const isAwaited = (node: NodeHandle): boolean =>
    door.presenceOf(node) === "here" && !mark.isReachedBy(node);
  const endMs = running.now() + PATIENCE_MS + listedKeys / LISTED_KEYS_PER_MS;
  while (nodes.some(isAwaited) && running.now() < endMs) await pause();
  // Or after a crash the nodes would be sent it again, over what they have done since.
  const stored = await running.commit();
  const namesOf = (some: NodeHandle[]): string[] => some.map(({ name }) => escapeWord(name)).sort();
  const isElsewhere = (node: NodeHandle): boolean => door.presenceOf(node) === "elsewhere";
  const isApplied = (node: NodeHandle): boolean => !isElsewhere(node) && mark.isReachedBy(node);
  const { site } = running;
  const isSent = (node: NodeHandle): boolean => isElsewhere(node) && site?.channel.state === "up";
  return {
    stored,
    applied: namesOf(nodes.filter(isApplied)),
    pending: namesOf(nodes.filter((node) => !isApplied(node) && !isSent(node))),
    ...(site && { elsewhere: namesOf(nodes.filter(isSent)) }),
  };
}
