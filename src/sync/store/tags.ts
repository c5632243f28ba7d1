/**
 * The settled tags of a summed table's keys. merge/ decides what counts as a change.
 *
 * A tag is `gpt0`, one element of `gpt`, or `server_id` with `server_key`. Tags travel apart from
 * the sums and from each other, in one channel per field, because whatever we send overwrites a
 * change that the node has not reported yet.
 */
import { DATA_TYPES } from "../../protocol/data-types.js";
import type { Field } from "../../protocol/definition.js";
import { ChangeLog } from "../../table/change-log.js";
import type { Rows } from "../../table/rows.js";
import type { Fleet } from "../fleet/fleet.js";
import type { Cell, Layout } from "../values/layout.js";
import { NO_NAME } from "../values/server-names.js";
import { Versions } from "./versions.js";

/** The column of a tag that has no name beside its value. */
export const NO_COLUMN = -1;

export const SERVER_FIELDS: readonly Field[] = DATA_TYPES.filter(
  ({ kind }) => kind === "serverId" || kind === "serverKey",
).map((type) => ({ type, length: 1, periodMs: 0 }));

export interface Channel {
  readonly tags: Tag[];
  /** Keys whose tags in this channel are to be sent. */
  readonly changes: ChangeLog;
  /** Key column: when they were last queued. */
  readonly stamp: number;
}

export interface Tag {
  /** In the keys' layout. */
  readonly cell: Cell;
  readonly channel: Channel;
  readonly keyName: number;
  readonly partValue: number;
  readonly partName: number;
  /** Key column: the node that set it, or 0 if it was never set. */
  readonly author: number;
  readonly changedAt: number;
  readonly versions: Versions;
}

export class Tags {
  readonly all: Tag[] = [];
  readonly channels: Channel[] = [];
  private readonly rows: Rows;

  constructor(
    private readonly keys: Layout,
    private readonly parts: Layout,
    private readonly fleet: Fleet,
  ) {
    this.rows = keys.rows;
  }

  /** Takes in the tag cells that the layouts have gained. */
  extend(): void {
    const nameAt = this.keys.cells.findIndex(({ kind }) => kind === "serverKey");
    this.keys.cells.forEach((cell, at) => {
      if ((cell.kind !== "tag" && cell.kind !== "serverId") || this.tagOf(cell)) return;
      const hasName = cell.kind === "serverId";
      const channel = this.all.find((tag) => tag.cell.type === cell.type)?.channel ?? this.open();
      const tag = {
        cell,
        channel,
        keyName: hasName ? this.keys.cells[nameAt].column : NO_COLUMN,
        partValue: this.parts.cells[at].column,
        partName: hasName ? this.parts.cells[nameAt].column : NO_COLUMN,
        changedAt: this.rows.addTime(),
        author: this.rows.addWords(),
        versions: new Versions(this.rows),
      };
      tag.versions.addColumn();
      channel.tags.push(tag);
      this.all.push(tag);
    });
    this.rows.applyColumns();
  }

  /** `cell` may be of either layout. */
  tagOf({ type, element }: Pick<Cell, "type" | "element">): Tag | undefined {
    const isServer = type.kind === "serverKey";
    return this.all.find(({ cell }) =>
      isServer ? cell.kind === "serverId" : cell.type === type && cell.element === element,
    );
  }

  valueOf(key: number, tag: Tag): number {
    return this.rows.get(key, tag.cell.column);
  }

  nameOf(key: number, tag: Tag): number {
    return tag.keyName === NO_COLUMN ? NO_NAME : this.rows.get(key, tag.keyName);
  }

  /** What the node's own entry has. */
  valueIn(part: number, tag: Tag): number {
    return this.parts.rows.get(part, tag.partValue);
  }

  nameIn(part: number, tag: Tag): number {
    return tag.partName === NO_COLUMN ? NO_NAME : this.parts.rows.get(part, tag.partName);
  }

  writeIn(part: number, tag: Tag, value: number, name: number): void {
    this.parts.rows.set(part, tag.partValue, value);
    if (tag.partName !== NO_COLUMN) this.parts.rows.set(part, tag.partName, name);
  }

  /** Whether the node's own entry has the fleet's value. */
  isCurrentIn(part: number, key: number, tag: Tag): boolean {
    return (
      this.valueIn(part, tag) === this.valueOf(key, tag) &&
      this.nameIn(part, tag) === this.nameOf(key, tag)
    );
  }

  hasIn(part: number, tag: Tag): boolean {
    return this.valueIn(part, tag) !== 0 || this.nameIn(part, tag) !== NO_NAME;
  }

  hasAnyIn(part: number): boolean {
    return this.all.some((tag) => this.hasIn(part, tag));
  }

  hasBan(key: number): boolean {
    return this.all.some((tag) => tag.cell.kind === "tag" && this.valueOf(key, tag) !== 0);
  }

  /** Whether any of the channel's tags has a value. */
  hasValue(key: number, { tags }: Channel): boolean {
    for (let i = 0; i < tags.length; i++)
      if (this.valueOf(key, tags[i]) !== 0 || this.nameOf(key, tags[i]) !== NO_NAME) return true;
    return false;
  }

  authorOf(key: number, tag: Tag): number {
    return this.rows.get(key, tag.author);
  }

  changedAtMs(key: number, tag: Tag): number {
    return this.rows.getTime(key, tag.changedAt);
  }

  stampOf(key: number, channel: Channel): number {
    return this.rows.getTime(key, channel.stamp);
  }

  /** How many of the channel's tags it takes to include every one that was ever set. */
  setLength(key: number, { tags }: Channel): number {
    let length = tags.length;
    while (length > 0 && this.authorOf(key, tags[length - 1]) === 0) length--;
    return length;
  }

  /** The nodes are sent it only after `resend`. */
  write(key: number, tag: Tag, value: number, name: number, author: number, atMs: number): void {
    const { rows } = this;
    rows.set(key, tag.cell.column, value);
    if (tag.keyName !== NO_COLUMN) rows.set(key, tag.keyName, name);
    rows.set(key, tag.author, author);
    rows.setTime(key, tag.changedAt, atMs);
  }

  /** Sets every tag that has a value back to 0. */
  lift(key: number, author: number, atMs: number): void {
    for (const tag of this.all) {
      const hasValue = this.valueOf(key, tag) !== 0 || this.nameOf(key, tag) !== NO_NAME;
      if (hasValue) this.resend(key, tag.channel);
      if (hasValue) this.write(key, tag, 0, NO_NAME, author, atMs);
      // The key is ending here, which says nothing about what other sidecars know of it.
      tag.versions.set(key, 0);
    }
  }

  resend(key: number, channel: Channel): void {
    this.rows.setTime(key, channel.stamp, ++this.fleet.stamp);
    channel.changes.touch(key);
  }

  /** Must be called before a key's row is freed. */
  remove(key: number): void {
    for (const channel of this.channels) channel.changes.remove(key);
  }

  private open(): Channel {
    const channel = { tags: [], changes: new ChangeLog(this.rows), stamp: this.rows.addTime() };
    this.channels.push(channel);
    return channel;
  }
}
