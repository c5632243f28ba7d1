/**
 * Decides whether a tag in a node's report is a change. Every update carries the whole entry, values
 * that we wrote included, so most are not.
 */
import type { Entry } from "../../protocol/entry.js";
import { Bitset } from "../../table/bitset.js";
import type { Rows } from "../../table/rows.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { Slot } from "../values/projection.js";
import { NO_NAME, type ServerNames } from "../values/server-names.js";
import { NO_COLUMN, type Tag, type Tags } from "../store/tags.js";

/** What is known about one report, besides its values. Reused. */
export interface Circumstances {
  /** The node may have lost its tables, and has not acknowledged their restore. */
  isGuarded: boolean;
  /** A counter went down, so the node evicted the entry and made it again. */
  wasRemade: boolean;
  /** `write-to` is declared: what the node acknowledges is also in its local table. */
  isWrittenTo: boolean;
}

interface Source {
  readonly tag: Tag;
  /** Place in `Entry.values`, or `NO_COLUMN` for a table with `server_key` alone. */
  word: number;
  hasName: boolean;
  /** Parts whose tag a guarded report had empty. */
  readonly lacked: Bitset;
}

export class TagRules {
  private readonly sources: Source[] = [];

  constructor(
    private readonly tags: Tags,
    private readonly partRows: Rows,
    private readonly names: ServerNames,
    private readonly node: FleetNode,
    slots: readonly Slot[],
  ) {
    for (const slot of slots) {
      const tag = tags.tagOf(slot);
      if (!tag) continue;
      let source = this.sources.find((known) => known.tag === tag);
      if (!source)
        this.sources.push(
          (source = { tag, word: NO_COLUMN, hasName: false, lacked: new Bitset() }),
        );
      if (slot.kind === "serverKey") source.hasName = true;
      else source.word = slot.word;
    }
  }

  get isEmpty(): boolean {
    return this.sources.length === 0;
  }

  /** Whether the part holds a tag that the entry has empty. */
  lacksTag(entry: Entry, part: number): boolean {
    for (const source of this.sources) {
      const isEmpty = valueIn(entry, source) === 0 && this.nameIn(entry, source) === NO_NAME;
      if (isEmpty && !this.partHolds(part, source.tag, 0, NO_NAME)) return true;
    }
    return false;
  }

  noteLacked(entry: Entry, part: number): void {
    for (const source of this.sources) {
      if (valueIn(entry, source) === 0) source.lacked.add(part);
      else source.lacked.delete(part);
    }
  }

  wasLacked(part: number, tag: Tag): boolean {
    return this.sources.some((source) => source.tag === tag && source.lacked.has(part));
  }

  /** Takes the entry's tags into the part and the key. Returns whether the part changed. */
  apply(entry: Entry, key: number, part: number, how: Circumstances, nowMs: number): boolean {
    const { tags, partRows, node } = this;
    let hasChanged = false;
    for (const source of this.sources) {
      const { tag } = source;
      const reportedName = this.nameIn(entry, source);
      const value = this.completeValue(key, tag, valueIn(entry, source), reportedName);
      const name = this.completeName(key, part, tag, value, reportedName);
      const isEmpty = value === 0 && name === NO_NAME;
      if (isEmpty && how.isGuarded) continue;

      const isRepeat = this.partHolds(part, tag, value, name);
      if (value !== tags.valueOf(key, tag) || name !== tags.nameOf(key, tag)) {
        if (isEmpty && how.wasRemade) {
          if (how.isWrittenTo) tags.resend(key, tag.channel);
        } else if (
          (!isRepeat || (how.isWrittenTo && !how.isGuarded && this.holdsOurs(key, part, tag))) &&
          // Without its earlier reports, a repeat cannot be told from a change.
          !(node.isStranger && how.isGuarded && tags.authorOf(key, tag) !== 0) &&
          !tags.history.has(key, tag.number, value, name, node.ackedStamp)
        ) {
          // What a node brings along for a key new to us may be of any age.
          tag.versions.advance(key, how.isGuarded && tags.authorOf(key, tag) === 0 ? Infinity : 0);
          tags.change(key, tag, value, name, node.id, nowMs);
        }
      }
      if (isRepeat) continue;
      partRows.set(part, tag.partValue, value);
      if (tag.partName !== NO_COLUMN) partRows.set(part, tag.partName, name);
      hasChanged = true;
    }
    partRows.setTime(part, tags.seenStamp, node.ackedStamp);
    return hasChanged;
  }

  /** Whether our value has reached the node since its last report, replacing the one it had. */
  private holdsOurs(key: number, part: number, tag: Tag): boolean {
    const { tags, node } = this;
    if (tags.setLength(key, tag.channel) <= tag.cell.element) return false;
    const sentStamp = Math.max(tags.stampOf(key, tag.channel), node.restoredStamp);
    return node.ackedStamp >= sentStamp && this.partRows.getTime(part, tags.seenStamp) < sentStamp;
  }

  private partHolds(part: number, tag: Tag, value: number, name: number): boolean {
    return this.partRows.get(part, tag.partValue) === value && this.partName(part, tag) === name;
  }

  private partName(part: number, tag: Tag): number {
    return tag.partName === NO_COLUMN ? NO_NAME : this.partRows.get(part, tag.partName);
  }

  private nameIn({ serverKey }: Entry, source: Source): number {
    return source.hasName && serverKey !== undefined ? this.names.numberOf(serverKey) : NO_NAME;
  }

  /** On a reload, `write-to` can zero a server's ID and leave its name. That is the same server. */
  private completeValue(key: number, tag: Tag, value: number, name: number): number {
    const isKnownName = name !== NO_NAME && name === this.tags.nameOf(key, tag);
    return value === 0 && isKnownName ? this.tags.valueOf(key, tag) : value;
  }

  /** HAProxy sometimes loses a name on the way out. The same server ID then means the same name. */
  private completeName(key: number, part: number, tag: Tag, value: number, name: number): number {
    if (name !== NO_NAME || value === 0) return name;
    if (value === this.tags.valueOf(key, tag)) return this.tags.nameOf(key, tag);
    return value === this.partRows.get(part, tag.partValue) ? this.partName(part, tag) : NO_NAME;
  }
}

function valueIn({ values }: Entry, { word }: Source): number {
  return word === NO_COLUMN ? 0 : values[word];
}
