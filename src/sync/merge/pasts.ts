/**
 * What a node is known to hold. Every update carries the whole entry, values that we wrote included,
 * so a report is a change only if it differs from that.
 */
import type { KeySlice } from "../../table/key-index.js";
import type { Fleet, FleetNode } from "../fleet/fleet.js";
import type { Context } from "../store/context.js";
import type { History, Past } from "../store/history.js";
import { EMPTY, hashText, mix } from "../values/marks.js";
import type { Report } from "./report.js";

/** In place of a tag's place: all of a shared table's entry. */
export const WHOLE_ENTRY = 0;

/** In place of a holder: every node that was sent the value. */
export const ANY_NODE = undefined;

/** Records about a key as such: that it had some value, and that it may have had any. */
const SOME_VALUE = -1;
const EVERY_VALUE = -2;
/** The latest spell of a value that has come and gone before. */
const AGAIN = -3;

type Holder = FleetNode | typeof ANY_NODE;

function subjectOf(place: number, holder: Holder): number {
  return holder ? mix(hashText(holder.name), place) : place;
}

/** The old values of one tag, or of the entries of one shared table. */
export class Pasts {
  constructor(
    private readonly history: History,
    private readonly place: number,
    private readonly context: Context,
  ) {}

  /** Notes that a value is being replaced. `version` is its own, or 0 if the holder has it for sure. */
  add(key: KeySlice, mark: number, holder: Holder, version: number, except = 0): void {
    const record = { version, except, stamp: ++this.context.fleet.stamp };
    const subject = subjectOf(this.place, holder);
    // A node that parted between two spells of a value has it from neither.
    const { history } = this;
    if (history.select(key, subject, mark).find()) {
      const last = history.select(key, mix(subject, AGAIN), mark).find();
      if (last) history.select(key, subject, mark).add({ ...last });
      history.select(key, mix(subject, AGAIN), mark).put(record);
    } else history.add(record);
    if (mark !== EMPTY) this.addSome(key, holder, version);
  }

  /** Notes only that there was a value, as when one stays and is given a later version. */
  addSome(key: KeySlice, holder: Holder, version: number): void {
    const subject = mix(subjectOf(this.place, holder), SOME_VALUE);
    this.history
      .select(key, subject, EMPTY)
      .add({ version, except: 0, stamp: ++this.context.fleet.stamp });
  }

  /** Whether the value is one that the node, as that holder, has yet to be rid of. */
  has(key: KeySlice, mark: number, holder: Holder, node: FleetNode, report: Report): boolean {
    if (this.history.lastStamp <= report.acked) return false;
    const subject = subjectOf(this.place, holder);
    if (this.applies(key, subject, mark, node, report, report.sentMs)) return true;
    if (this.applies(key, mix(subject, AGAIN), mark, node, report, report.sentMs)) return true;
    return (
      holder !== ANY_NODE && this.applies(key, EVERY_VALUE, EMPTY, node, report, report.sentMs)
    );
  }

  /** Whether the node had some value for sure, so that an empty one is of its own making. */
  hadValue(key: KeySlice, holder: Holder, node: FleetNode, report: Report): boolean {
    if (this.history.lastStamp <= report.acked) return false;
    const subject = mix(subjectOf(this.place, holder), SOME_VALUE);
    return this.applies(key, subject, EMPTY, node, report, holder ? report.sentMs : report.ackedMs);
  }

  private applies(
    key: KeySlice,
    subject: number,
    mark: number,
    { id }: FleetNode,
    { acked }: Report,
    untilMs: number,
  ): boolean {
    const past = this.history.select(key, subject, mark).find();
    if (!past || past.except === id || past.stamp <= acked) return false;
    return past.version <= untilMs + this.context.clock.offsetMs;
  }
}

/** For a clear whose old values are not known: whatever a node that is behind reports is old. */
export function addUnknownPast(history: History, key: KeySlice, stamp: number): void {
  history.select(key, EVERY_VALUE, EMPTY).add({ version: 0, stamp, except: 0 });
}

/** Returns a test for whether any node, be it a forgotten one, may still hold a value. */
export function heldByAnyone(fleet: Fleet, offsetMs: number): (past: Past) => boolean {
  let presentStamp = Infinity;
  let awayStamp = Infinity;
  let lostMs = -Infinity;
  const away = [...fleet.forgotten.values()];
  for (const { isConnected, isElsewhere, positions } of fleet.nodes) {
    if (isConnected || isElsewhere) presentStamp = Math.min(presentStamp, positions.acked);
    else away.push(positions);
  }
  for (const positions of away) {
    awayStamp = Math.min(awayStamp, positions.acked);
    lostMs = Math.max(lostMs, positions.lostMs);
  }
  return ({ version, stamp }) =>
    stamp > presentStamp || (stamp > awayStamp && version <= lostMs + offsetMs);
}
