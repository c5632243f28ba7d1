/** Short histories of one key around a fault, and what each must end with. */
import type { Dice } from "../simulation/clock.js";

export const FAULTS = ["cut", "outage"] as const;
export const EVENTS = ["nothing", "reload", "restart"] as const;
export const KINDS = ["pair", "shared", "no-expire"] as const;

export interface Setting {
  /** A is cut off, or stickd is killed. */
  readonly fault: (typeof FAULTS)[number];
  /** What happens to A in the middle of the fault. */
  readonly event: (typeof EVENTS)[number];
  readonly kind: (typeof KINDS)[number];
}

/** Before the fault, then during it: before the event and after it. */
export type Phase = "before" | "early" | "late";
export const ROUNDS: Record<Phase, number> = { before: 3, early: 2, late: 2 };

export interface Step {
  readonly phase: Phase;
  readonly who: "A" | "B" | "operator";
  readonly act: "ban" | "lift" | "request" | "set" | "clear";
  /** The tag that it writes. A request writes none. */
  readonly tag?: number;
  /** Filled in as it is played: the tag that the node's own table had just before. */
  held?: number;
}

export interface History {
  readonly key: string;
  readonly steps: readonly Step[];
}

export interface Reading {
  readonly tag: number;
  /** Only a pair has one. */
  readonly count?: number;
}

export function drawHistory(dice: Dice, key: string, { fault, event }: Setting): History {
  const steps: Step[] = [];
  for (const phase of ["before", "early", "late"] as const) {
    const least = phase === "late" && steps.every((step) => step.phase === "before") ? 1 : 0;
    const most = phase === "early" && event === "nothing" ? 1 : ROUNDS[phase];
    for (let left = dice.between(least, most); left > 0; left--) {
      const hasOperator = phase === "before" || fault === "cut";
      const who = hasOperator && dice.chance(0.3) ? "operator" : dice.pick(["A", "B"] as const);
      const act = dice.pick<Step["act"]>(
        who === "operator" ? ["set", "clear"] : ["ban", "ban", "lift", "request"],
      );
      // Half of the bans are the plain 1 that rules write. The others show whose write has won.
      const ban = dice.chance(0.5) ? 1 : steps.length + 2;
      const set = dice.chance(0.25) ? 0 : ban;
      steps.push({
        phase,
        who,
        act,
        tag: { ban, set, lift: 0, clear: 0, request: undefined }[act],
      });
    }
  }
  return { key, steps };
}

/** A node that writes what its table holds already has changed nothing. */
const isChange = ({ who, tag, held }: Step) =>
  tag !== undefined && (who === "operator" || tag !== held);

const lastTag = (steps: readonly Step[]) => steps.findLast(isChange)?.tag ?? 0;

/** The requests since the last clear. */
function counted(steps: readonly Step[]) {
  const since = steps.slice(steps.findLastIndex(({ act }) => act === "clear") + 1);
  return since.filter(({ who }) => who !== "operator");
}

export function rightReading({ steps }: History, { kind }: Setting): Reading {
  return { tag: lastTag(steps), ...(kind === "pair" && { count: counted(steps).length }) };
}

/** Losses that the manual lists. */
export const LOSSES = {
  unsent: "what a node had not sent when it died",
  cleared: "what a cut-off node counted for a key that was cleared meanwhile",
  bothSides: "both sides changed a key in a table without expire",
  hiddenRestart: "a restart that the wire cannot tell from steady traffic",
} as const;

export type Loss = keyof typeof LOSSES;

const isApart = ({ phase }: Step) => phase !== "before";

/** Without the steps that died with A. */
const surviving = ({ steps }: History, { event }: Setting) =>
  steps.filter(({ who, phase }) => !(event === "restart" && who === "A" && phase === "early"));

/** Whether A touches every key again after its restart, and so lacks none that would give it away. */
export function isRestartHidden(histories: readonly History[], { event, kind }: Setting) {
  return (
    event === "restart" &&
    histories.every(({ steps }) => {
      const before = counted(steps.filter((step) => !isApart(step)));
      const held = kind === "pair" ? before.filter(({ who }) => who === "A") : before;
      return held.length === 0 || steps.some(({ who, phase }) => who === "A" && phase === "late");
    })
  );
}

/**
 * The losses that a history needs in order to end with `got` on every node: none if that is right,
 * and undefined if they do not explain it.
 */
export function lossesFor(history: History, setting: Setting, got: Reading, isHidden: boolean) {
  const right = rightReading(history, setting);
  if (got.tag === right.tag && got.count === right.count) return [];
  const losses = new Set<Loss>();
  const steps = surviving(history, setting);
  const left = rightReading({ ...history, steps }, setting);
  if (left.tag !== right.tag || left.count !== right.count) losses.add("unsent");
  const apart = steps.filter(isApart);
  const atA = apart.filter(({ who }) => who === "A");
  const mayHide = isHidden && atA.length > 0;

  if (got.tag !== left.tag) {
    const lastOfSides = [atA, apart.filter(({ who }) => who !== "A")].map(
      (side) => side.findLast(isChange)?.tag,
    );
    const isContested = setting.kind === "no-expire" && !lastOfSides.includes(undefined);
    if (isContested && lastOfSides.includes(got.tag)) losses.add("bothSides");
    else if (mayHide && got.tag === 0) losses.add("hiddenRestart");
    else return undefined;
  }

  const missing = (left.count ?? 0) - (got.count ?? 0);
  if (missing !== 0) {
    const byA = counted(steps).filter(({ who }) => who === "A").length;
    if (missing < 0 || missing > byA) return undefined;
    if (apart.some(({ act }) => act === "clear")) losses.add("cleared");
    else if (mayHide) losses.add("hiddenRestart");
    else return undefined;
  }
  return [...losses];
}

/** Why a lesson may not show the last change. No sidecar can know these, and they are counted apart. */
export const BLIND_SPOTS = {
  undone: "the last change took a node back to the tag that it parted with",
  renewed: "a later request made a node's earlier change look like the last",
} as const;

export type BlindSpot = keyof typeof BLIND_SPOTS;

/** The blind spot that would explain a wrong tag. */
export function blindSpotFor(history: History, setting: Setting, got: Reading) {
  const steps = surviving(history, setting);
  const last = steps.findLast(isChange);
  if (!last || !isApart(last) || got.tag === last.tag) return undefined;
  const unheard = (who: Step["who"]) =>
    who === "A" || (who === "B" && setting.fault === "outage")
      ? steps.filter((step) => isApart(step) && step.who === who)
      : [];
  if (last.tag === unheard(last.who).at(0)?.held) return "undone";
  const isRenewed = (["A", "B"] as const).some((who) => {
    const own = unheard(who);
    return (
      own.findLast(isChange)?.tag === got.tag && steps.indexOf(own.at(-1)!) > steps.indexOf(last)
    );
  });
  return isRenewed ? "renewed" : undefined;
}

/** As in `A ban 1, clear | B lift | A request`, with a bar at the fault and at the event. */
export function describeSteps({ steps }: History) {
  const words = (step: Step) => {
    const { who, act, tag } = step;
    const value = act === "ban" || act === "set" ? ` ${tag}` : "";
    const note = tag !== undefined && !isChange(step) ? " (no change)" : "";
    return `${who === "operator" ? "" : `${who} `}${act}${value}${note}`;
  };
  return Object.keys(ROUNDS)
    .map(
      (phase) =>
        steps
          .filter((step) => step.phase === phase)
          .map(words)
          .join(", ") || "-",
    )
    .join(" | ");
}
