/**
 * The oracle. It records the requests served and the changes ordered, and demands that every node
 * reads the last change and the number of requests since the last clear. It never asks an engine.
 */
import type { Command, Observer, Request, Write } from "../observer.js";
import { takes } from "../shards.js";
import type { Row } from "../stick-table.js";
import type { Update } from "../wire.js";
import type { FakeNode, Sidecar, World } from "../world.js";
import { CountBook, type Bounds } from "./count-book.js";
import { Evidence } from "./evidence.js";
import { Fault, tally, type Excuse } from "./excuses.js";
import { emptyValueOf, entryOf, valueIn, type Subject } from "./subject.js";
import { TagBook } from "./tag-book.js";
import { Timeline, type Source } from "./timeline.js";

export interface LedgerOptions {
  readonly subjects: readonly Subject[];
  /** The longest round trip between a node and a sidecar, or between two sites. */
  readonly crossingMs: number;
  readonly forgetAfterMs?: number;
}

/** All that concerns one key of one subject. */
interface Account {
  readonly subject: Subject;
  readonly key: string;
  readonly tags: readonly TagBook[];
  readonly counts: Map<FakeNode, CountBook>;
  readonly clears: Source[];
}

function tagOn(node: FakeNode, table: string, key: string, cell: string) {
  const read = (name: string) => node.read(table, key, name);
  return valueIn(
    { [cell]: read(cell), ...(cell === "server_id" && { server_key: read("server_key") }) },
    cell,
  );
}

export class Ledger implements Observer {
  /** How often `settle` needed each excuse. */
  readonly used = new Map<Excuse, number>();
  private isSettling = false;
  private readonly timeline;
  private readonly evidence;
  private readonly accounts = new Map<string, Account>();
  private readonly onArrival = new WeakMap<Update, (() => void)[]>();

  /** It must be there before the world's first sidecar and node. */
  constructor(
    private readonly world: World,
    { subjects, crossingMs, forgetAfterMs = Infinity }: LedgerOptions,
  ) {
    const timeline = (this.timeline = new Timeline(world.clock, crossingMs, forgetAfterMs));
    this.evidence = new Evidence(timeline, subjects);
    for (const subject of subjects) {
      for (const key of subject.keys) {
        const tags = subject.tags.map((cell) => new TagBook(timeline, subject, key, cell));
        const account = { subject, key, tags, counts: new Map(), clears: [] };
        this.accounts.set(`${subject.written} ${key}`, account);
      }
    }
    world.observer = this;
  }

  set skewMs(skewMs: number) {
    this.timeline.skewMs = skewMs;
  }

  /** Throws a `Fault` unless those nodes read what they should. Returns the excuses that it took. */
  check(nodes: readonly FakeNode[] = this.world.nodes) {
    const accounts = [...this.accounts.values()];
    return [
      ...accounts.flatMap(({ tags }) => tags.flatMap((book) => this.checkTag(book, nodes))),
      ...accounts.flatMap((account) => this.checkCounts(account, nodes)),
    ];
  }

  /** Checks a healed fleet, and from then on takes no excuse for what it agrees on. */
  settle() {
    const { nodes } = this.world;
    this.isSettling = true;
    const excuses = this.check();
    this.isSettling = false;
    for (const excuse of excuses) tally(this.used, excuse);
    for (const account of this.accounts.values()) {
      const { written, copies, counter } = account.subject;
      const { key, tags } = account;
      for (const book of tags.filter(({ isSplit }) => !isSplit))
        book.settle(tagOn(nodes[0], copies[0], key, book.cell));
      for (const node of counter ? nodes : [])
        this.countOf(account, node).settle(
          node.read(written, key, counter!) as number,
          node.find(written, key)?.wasRevived === true,
        );
    }
    this.timeline.skewMs = 0;
    return excuses;
  }

  /** What a pair's total may be once all is healed. */
  totalOf(written: string, key: string) {
    const account = this.accounts.get(`${written} ${key}`)!;
    const total: Bounds = { least: 0, most: 0, excused: new Map() };
    for (const node of this.world.nodes) {
      const { least, most, excused } = this.countOf(account, node).bounds();
      total.least += least;
      total.most += most;
      for (const [excuse, amount] of excused) tally(total.excused, excuse, amount);
    }
    return total;
  }

  served(node: FakeNode, request: Request) {
    const { table, row, added } = request;
    const account = this.accounts.get(`${table.config.name} ${row.key}`);
    if (!account) return;
    for (const book of account.tags) book.served(node, request, this.timeline.skewMs);
    const amount = added[account.subject.counter ?? ""];
    if (amount) this.countOf(account, node).served(row, amount);
  }

  written(node: FakeNode, write: Write) {
    const { table, row, cells } = write;
    const account = this.accounts.get(`${table.config.name} ${row.key}`);
    if (!account) return;
    for (const book of account.tags) if (cells.includes(book.cell)) book.written(node, write);
    if (cells.includes(account.subject.counter ?? "")) this.countOf(account, node).written(write);
  }

  sent(node: FakeNode, peer: string, update: Update, row: Row) {
    const account = this.accounts.get(`${update.definition.name} ${row.key}`);
    if (!account) return;
    const meeting = this.timeline.current(node, peer);
    const counts = account.subject.counter ? [this.countOf(account, node)] : [];
    this.onArrival.set(
      update,
      [...account.tags, ...counts].map((book) => book.sent(meeting, row)),
    );
  }

  arrived(_node: FakeNode, _sidecar: Sidecar, update: Update) {
    for (const record of this.onArrival.get(update) ?? []) record();
  }

  taught(node: FakeNode, peer: string) {
    this.evidence.taught(this.timeline.current(node, peer));
  }

  lostTables(node: FakeNode) {
    for (const { tags, counts } of this.accounts.values()) {
      for (const book of tags) book.lostTables(node);
      counts.get(node)?.lostTables();
    }
  }

  connected(node: FakeNode, sidecar: Sidecar) {
    this.timeline.connected(node, sidecar);
  }

  parted(node: FakeNode, sidecar: Sidecar, noticeMs: number) {
    this.evidence.parted(this.timeline.parted(node, sidecar, noticeMs));
  }

  killed(sidecar: Sidecar) {
    this.timeline.setDown(sidecar, true);
  }

  started(sidecar: Sidecar) {
    this.timeline.setDown(sidecar, false);
  }

  linked(sidecar: Sidecar, isLinked: boolean) {
    this.timeline.setLinked(sidecar, isLinked);
  }

  commanded(sidecar: Sidecar, command: Command) {
    for (const { subject, key, tags, clears } of this.accounts.values()) {
      if (subject.name !== command.table || key !== (command.key ?? key)) continue;
      if (!takes(sidecar, subject.written, key)) continue;
      for (const book of tags) {
        if (command.kind === "clear")
          book.ordered(sidecar, emptyValueOf(book.cell), this.timeline.skewMs);
        else if (book.cell in command.values)
          book.ordered(sidecar, command.values[book.cell], this.timeline.skewMs);
      }
      if (command.kind !== "clear") continue;
      const source = { sidecar, atMs: this.timeline.nowMs, skewMs: this.timeline.skewMs };
      clears.push(source);
      this.evidence.cleared(subject, key, source);
    }
  }

  private countOf({ subject, key, counts, clears }: Account, node: FakeNode) {
    const { timeline } = this;
    return entryOf(
      counts,
      node,
      () => new CountBook(timeline, node, clears, (m) => takes(m.sidecar, subject.written, key)),
    );
  }

  private checkTag(book: TagBook, nodes: readonly FakeNode[]) {
    const { subject, key, cell } = book;
    const readings = nodes.flatMap((node) =>
      subject.copies.map((table) => ({ node, table, value: tagOn(node, table, key, cell) })),
    );
    const values = new Set(readings.map(({ value }) => value));
    const excuses = values.size === 1 ? book.excusesFor(readings[0].value) : undefined;
    if (excuses) return [...new Set(excuses)];
    const isPair = this.world.sidecars.length > 1;
    // A request mends a split shared entry. A local table's tag is no news to either sidecar.
    const maySplit = isPair && (!this.isSettling || subject.counter !== undefined);
    book.isSplit = values.size > 1 && maySplit && book.maySplitAPair;
    if (book.isSplit) return ["split-pair"];
    const show = (value: unknown) => JSON.stringify(value);
    const wanted = `${key} ${cell} should be ${show(book.last)}`;
    if (values.size > 1) {
      const all = readings.map(({ node, table, value }) => `${node.name} ${table} ${show(value)}`);
      throw new Fault("nodes disagree", `${wanted}, and is ${all.join(", ")}`);
    }
    const [value] = values;
    const kind = !book.last ? "ban is back" : value ? "older value stands" : "ban is lost";
    throw new Fault(kind, `${subject.copies[0]} ${wanted}, and is ${show(value)} on every node`);
  }

  private checkCounts(account: Account, nodes: readonly FakeNode[]): Excuse[] {
    const { written, copies, counter } = account.subject;
    if (!counter) return [];
    const { key } = account;
    const read = (node: FakeNode, table: string, { least, most }: Bounds) => {
      const count = node.read(table, key, counter) as number;
      if (count >= least && count <= most) return count;
      const wanted = least === most ? least : `${least} to ${most}`;
      const detail = `${node.name} ${table} ${key} should count ${wanted}, and counts ${count}`;
      throw new Fault(count < least ? "count too low" : "count too high", detail);
    };
    const total = this.totalOf(written, key);
    const totals = nodes.map((node) => read(node, copies[0], total));
    // HAProxy does not tell one of a pair what the other wrote, until the key is next touched.
    const mayDiffer =
      !this.timeline.hasRedis &&
      (total.excused.has("restored-by-one-behind") ||
        (this.world.sidecars.length > 1 && total.excused.has("counted-before-the-clear-came")));
    if (new Set(totals).size > 1 && !mayDiffer)
      throw new Fault("nodes disagree", `${copies[0]} ${key} counts ${totals.join(", ")}`);
    return nodes.flatMap((node) => {
      const bounds = this.countOf(account, node).bounds();
      return read(node, written, bounds) < bounds.most ? [...bounds.excused.keys()] : [];
    });
  }
}
