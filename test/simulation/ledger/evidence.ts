/**
 * What a node's lesson proves about its tables. It proves that they were kept if it has an entry
 * from before the parting, and that they were lost if it has none and lacks one that it should hold.
 */
import { takes } from "../shards.js";
import type { Row } from "../stick-table.js";
import type { FakeNode, Sidecar } from "../world.js";
import type { Subject } from "./subject.js";
import type { Meeting, Source, Timeline } from "./timeline.js";

/** An entry that both sides knew the node to hold when they parted. */
interface Held {
  readonly subject: Subject;
  readonly table: string;
  readonly key: string;
  readonly endMs: number;
}

/** How exactly a remaining life dates an entry, beyond the time that it spends on the wire. */
const DATING_MS = 500;

export class Evidence {
  private readonly held = new Map<Meeting, Held[]>();
  private readonly clears: (Source & { subject: Subject; key: string })[] = [];

  constructor(
    private readonly timeline: Timeline,
    private readonly subjects: readonly Subject[],
  ) {}

  cleared(subject: Subject, key: string, source: Source) {
    this.clears.push({ subject, key, ...source });
  }

  parted(meeting: Meeting) {
    const { nowMs, storingMs } = this.timeline;
    if (nowMs < this.timeline.settledMs(meeting)) return;
    const held = this.entriesOf(meeting.node, meeting.sidecar)
      .filter(({ row }) => row.bornMs < nowMs - 2 * storingMs)
      .map(({ subject, table, row }) => ({ subject, table, key: row.key, endMs: row.endMs }));
    this.held.set(meeting, held);
  }

  taught(meeting: Meeting) {
    if (meeting.process.isInheriting || meeting.evidence) return;
    meeting.taughtMs = this.timeline.nowMs;
    meeting.evidence = this.weigh(meeting);
  }

  private weigh(meeting: Meeting) {
    const { node, sidecar, fromMs } = meeting;
    const { nowMs, storingMs, meetings } = this.timeline;
    const earlier = meetings.filter((other) => other !== meeting && this.recalls(meeting, other));
    const parting = earlier.findLast((other) => this.held.has(other));
    if (!parting || meeting.followsForgetting) return "none";
    // The sidecar has not stored that its last restore was through.
    const last = earlier.at(-1)!;
    if (last.evidence !== "kept" && this.timeline.settledMs(last) + storingMs > last.toMs)
      return "none";
    const slackMs = DATING_MS + storingMs;
    const owed = this.held.get(parting)!.filter((held) => this.stands(node, held));
    const isOld = ({ subject, table, key }: Held) =>
      datedMs(subject, node.find(table, key)) < parting.toMs - slackMs;
    if (owed.some(isOld)) return "kept";
    const lastMs = Math.max(...earlier.map(({ noticedMs }) => Math.min(noticedMs, fromMs)));
    const mayBeOld = this.entriesOf(node, sidecar).some(({ subject, row }) =>
      subject.expireMs > 0
        ? datedMs(subject, row) <= lastMs + slackMs
        : row.bornMs <= lastMs || row.touchedMs === undefined,
    );
    const isLacking = ({ table, key, endMs }: Held) =>
      endMs > nowMs + slackMs && !node.find(table, key);
    const isRestoring = (other: Meeting) =>
      other.node === node && other.sidecar.shard !== sidecar.shard && other.toMs > lastMs;
    if (meetings.some((other) => other.fromMs < fromMs && isRestoring(other))) return "none";
    return !mayBeOld && owed.some(isLacking) ? "lost" : "none";
  }

  /** Whether the sidecar knows of that earlier connection of the node, and of all that it carried. */
  private recalls({ node, sidecar, fromMs }: Meeting, other: Meeting) {
    if (other.node !== node || other.toMs > fromMs) return false;
    const source = { sidecar: other.sidecar, atMs: other.toMs };
    return this.timeline.knownMs(sidecar, [source]) <= fromMs;
  }

  /** A cleared entry may linger on a node, or be missing, and proves nothing until it is used again. */
  private stands(node: FakeNode, { subject, key, endMs }: Held) {
    const usedMs = subject.expireMs > 0 ? endMs - subject.expireMs : -Infinity;
    return this.clears
      .filter((clear) => clear.subject === subject && clear.key === key)
      .every((clear) => this.timeline.reachedMs(node, [clear]) < usedMs);
  }

  /** The entries that the sidecar is sent, of the keys that it holds. */
  private entriesOf(node: FakeNode, sidecar: Sidecar) {
    return this.subjects.flatMap((subject) =>
      [...new Set([subject.written, ...subject.copies])].flatMap((table) =>
        subject.keys.flatMap((key) => {
          const row = node.find(table, key);
          const isOwn = takes(sidecar, table, key) && takes(sidecar, subject.written, key);
          return row && isOwn ? [{ subject, table, row }] : [];
        }),
      ),
    );
  }
}

/** The last touch, as a lesson shows it. */
function datedMs({ expireMs }: Subject, row: Row | undefined) {
  return row && expireMs > 0 ? row.endMs - expireMs : Infinity;
}
