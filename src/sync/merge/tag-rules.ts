/** Decides whether a tag in a node's report is a change, and if so whether it is the latest. */
import type { Entry } from "../../protocol/entry.js";
import { NONE } from "../../table/rows.js";
import type { FleetNode } from "../fleet/fleet.js";
import type { Context } from "../store/context.js";
import type { SummedTable } from "../store/summed-table.js";
import { NO_COLUMN, type Tag, type Tags } from "../store/tags.js";
import { markOfTag, placeOf } from "../values/marks.js";
import type { Slot } from "../values/projection.js";
import { NO_NAME } from "../values/server-names.js";
import { changeTag, untimeTag } from "./changes.js";
import { versionOf, wins } from "./order.js";
import { ANY_NODE, Pasts } from "./pasts.js";
import type { Report } from "./report.js";

/** What the binding knows about one report. Reused. */
export interface Circumstances {
  /** The node may have lost its tables, and has not acknowledged their restore. */
  isGuarded: boolean;
  /** The node evicted the entry and made it again: a count went down, or its table is full. */
  wasRemade: boolean;
  /** `write-to` is declared: what the node acknowledges is also in its local table. */
  isWrittenTo: boolean;
}

interface Source {
  readonly tag: Tag;
  readonly pasts: Pasts;
  /** Place in `Entry.values`, or `NO_COLUMN` for a table with `server_key` alone. */
  word: number;
  hasName: boolean;
  /** Of the report that was last read. */
  value: number;
  name: number;
}

export class TagRules {
  private readonly sources: Source[] = [];
  private readonly tags: Tags;

  constructor(
    private readonly table: SummedTable,
    private readonly context: Context,
    private readonly node: FleetNode,
    slots: readonly Slot[],
  ) {
    this.tags = table.tags;
    for (const slot of slots) {
      const tag = table.tags.tagOf(slot);
      if (!tag) continue;
      let source = this.sources.find((known) => known.tag === tag);
      if (!source) {
        const pasts = new Pasts(table.history, placeOf(tag.cell), context);
        source = { tag, pasts, word: NO_COLUMN, hasName: false, value: 0, name: NO_NAME };
        this.sources.push(source);
      }
      if (slot.kind === "serverKey") source.hasName = true;
      else source.word = slot.word;
    }
  }

  get isEmpty(): boolean {
    return this.sources.length === 0;
  }

  /** Whether the entry has any tag that its part or its key does not. Either may be `NONE`. */
  differs(entry: Entry, key: number, part: number): boolean {
    return this.sources.some((source) => {
      this.read(entry, key, part, source);
      return !this.isInPart(part, source) || !this.isCurrent(key, source);
    });
  }

  /** Whether the entry lacks a tag that the node had reported. */
  lacksTag(entry: Entry, key: number, part: number): boolean {
    return this.sources.some((source) => {
      this.read(entry, key, part, source);
      return isEmpty(source) && !this.isInPart(part, source);
    });
  }

  /** Whether `applyToKey` would change a tag of the key. The key and the part may be `NONE`. */
  hasChange(
    entry: Entry,
    key: number,
    part: number,
    report: Report,
    how: Circumstances,
    nowMs: number,
  ): boolean {
    return this.sources.some((source) => {
      this.read(entry, key, part, source);
      if (this.isCurrent(key, source) || !this.isChange(entry, key, part, source, report, how))
        return false;
      return this.winningVersion(entry, key, source, report, nowMs) > 0;
    });
  }

  /** For a report that is dropped. The node repeats it without its date, which must be no change. */
  refuse(entry: Entry): void {
    for (const source of this.sources) {
      this.read(entry, NONE, NONE, source);
      if (!isEmpty(source)) source.pasts.add(entry, this.markOf(source), this.node, 0);
    }
  }

  /** Takes the entry's tags into the key and the part. Returns whether the part changed. */
  apply(
    entry: Entry,
    key: number,
    part: number,
    report: Report,
    how: Circumstances,
    nowMs: number,
  ): boolean {
    const { tags } = this;
    let hasChanged = false;
    this.applyToKey(entry, key, part, report, how, nowMs);
    for (const source of this.sources) {
      if (this.isInPart(part, source)) continue;
      // What a node may have lost stays in its part, to be given back.
      if (isEmpty(source) && how.isGuarded) continue;
      tags.writeIn(part, source.tag, source.value, source.name);
      hasChanged = true;
    }
    return hasChanged;
  }

  /** The part may be `NONE`. */
  applyToKey(
    entry: Entry,
    key: number,
    part: number,
    report: Report,
    how: Circumstances,
    nowMs: number,
  ): void {
    const { table, tags, node } = this;
    for (const source of this.sources) {
      this.read(entry, key, part, source);
      const { tag, value, name } = source;
      const isCurrent = this.isCurrent(key, source);
      if (isCurrent && this.isInPart(part, source) && report.verdict !== "lost") continue;
      const isChange = this.isChange(entry, key, part, source, report, how);
      const version = isChange ? this.winningVersion(entry, key, source, report, nowMs) : 0;
      if (version > 0) {
        const change = { value, name, author: node.id, version, atMs: nowMs };
        // The old value may be on its way with a sum, and come back through a write-to that is not declared.
        const mayComeBack =
          how.isWrittenTo ||
          (table.copies.mayBeFull && report.kind === "live" && tags.hasValue(key, tag.channel));
        changeTag(table, entry, key, tag, change, this.context, mayComeBack ? 0 : node.id);
        untimeTag(table, key, tag, nowMs);
      } else if (how.isWrittenTo && !isCurrent && (isChange || (how.wasRemade && !how.isGuarded))) {
        // The winner goes to the author of the loser, which repeats its value until then.
        source.pasts.add(entry, this.markOf(source), node, 0);
        if (tags.authorOf(key, tag) !== 0) tags.resend(key, tag.channel);
      }
    }
  }

  /** Whether the node set the value itself since we last knew what it held. */
  private isChange(
    entry: Entry,
    key: number,
    part: number,
    source: Source,
    report: Report,
    how: Circumstances,
  ): boolean {
    const { node } = this;
    const { pasts } = source;
    const isLift = isEmpty(source);
    if (isLift && (how.isGuarded || how.wasRemade || key === NONE)) return false;
    if (report.verdict === "lost") return true;
    const mark = this.markOf(source);
    // The key has ended since, and so has its tombstone, so what the node once held has too.
    const isNewKey = key === NONE || this.tags.authorOf(key, source.tag) === 0;
    if (!isLift && isNewKey && !this.table.clears?.covers(entry)) return true;
    if (pasts.has(entry, mark, node, node, report)) return false;
    const isInPart =
      this.isInPart(part, source) &&
      !(isLift && part === NONE && pasts.hadValue(entry, node, node, report));
    // A live report may be an echo through a `write-to` that is not declared.
    const mayBeEcho = how.isWrittenTo || report.kind === "live";
    if (mayBeEcho && pasts.has(entry, mark, ANY_NODE, node, report)) return false;
    if (!how.isWrittenTo) return !isInPart;
    if (this.isCurrent(key, source))
      return !isInPart && !this.wasSent(key, source.tag, report.sentMs);
    if (!isInPart || this.wasDelivered(key, source.tag, report)) return true;
    return isLift && pasts.hadValue(entry, ANY_NODE, node, report);
  }

  /** 0 if the change loses. */
  private winningVersion(
    entry: Entry,
    key: number,
    { tag }: Source,
    report: Report,
    nowMs: number,
  ): number {
    const heldVersion = Math.max(
      key === NONE ? 0 : tag.versions.get(key),
      this.table.clears?.versionOf(entry) ?? 0,
    );
    const version = versionOf(this.context.clock, report.madeMs, nowMs, heldVersion);
    return wins(version, heldVersion) ? version : 0;
  }

  private markOf({ value, name }: Source): number {
    return markOfTag(value, this.context.names.nameOf(name));
  }

  private wasSent(key: number, tag: Tag, sentMs: number): boolean {
    return this.tags.changedAtMs(key, tag) <= sentMs;
  }

  /** Whether the fleet's value has replaced the one that the node last reported. */
  private wasDelivered(key: number, tag: Tag, report: Report): boolean {
    const { tags } = this;
    if (key === NONE || tags.setLength(key, tag.channel) <= tag.cell.element) return false;
    return tags.stampOf(key, tag.channel) <= report.acked && this.wasSent(key, tag, report.ackedMs);
  }

  private isInPart(part: number, source: Source): boolean {
    const { tags } = this;
    if (part === NONE) return isEmpty(source);
    return (
      tags.valueIn(part, source.tag) === source.value &&
      tags.nameIn(part, source.tag) === source.name
    );
  }

  private isCurrent(key: number, source: Source): boolean {
    const { tags } = this;
    if (key === NONE) return isEmpty(source);
    return (
      tags.valueOf(key, source.tag) === source.value && tags.nameOf(key, source.tag) === source.name
    );
  }

  private read({ values, serverKey }: Entry, key: number, part: number, source: Source): void {
    const { tag, word, hasName } = source;
    source.value = word === NO_COLUMN ? 0 : values[word];
    source.name = hasName && serverKey ? this.context.names.numberOf(serverKey) : NO_NAME;
    if (key === NONE || tag.keyName === NO_COLUMN) return;
    source.value = this.completeValue(key, tag, source.value, source.name);
    source.name = this.completeName(key, part, tag, source.value, source.name);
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
    const isOwn = part !== NONE && value === this.tags.valueIn(part, tag);
    return isOwn ? this.tags.nameIn(part, tag) : NO_NAME;
  }
}

function isEmpty({ value, name }: Source): boolean {
  return value === 0 && name === NO_NAME;
}
