/** All of an engine's state that must survive, as named facts. It uses none of the record code. */
import { Entry } from "../../src/protocol/entry.js";
import type { Table } from "../../src/sync/store/catalog.js";
import type { Engine } from "../../src/sync/engine.js";
import { SELF } from "../../src/sync/fleet/fleet.js";
import type { Layout } from "../../src/sync/values/layout.js";
import type { SummedTable } from "../../src/sync/store/summed-table.js";
import { NONE, Scan, type Rows } from "../../src/table/rows.js";

export type Facts = Record<string, string>;

function* each(rows: Rows) {
  const scan = new Scan(rows);
  for (let row = scan.next(); row !== NONE; row = scan.next()) yield row;
}

const slice = new Entry();

function keyText({ index }: Pick<Table, "index">, row: number) {
  index.readKey(row, slice);
  const { keyBytes, keyStart, keyLength } = slice;
  return Buffer.from(keyBytes.subarray(keyStart, keyStart + keyLength)).toString("latin1");
}

function nodeName({ context }: Engine, id: number) {
  return id === SELF ? "stickd" : (context.fleet.withId(id)?.name ?? "forgotten");
}

/** Those that are set. `conn_cur` is not to survive. */
function values({ context }: Engine, { cells, rows }: Layout, row: number) {
  const texts = cells.flatMap(({ type, kind, element, column, startColumn }) => {
    const low = rows.get(row, column);
    const high = kind === "rate" || kind === "counter64" ? rows.get(row, column + 1) : 0;
    if (kind === "gauge" || low + high === 0) return [];
    const name = type.isArray ? `${type.name}[${element}]` : type.name;
    if (kind === "serverKey") return `${name}=${context.names.nameOf(low)}`;
    if (kind === "rate") return `${name}=${low},${high}@${rows.getTime(row, startColumn)}`;
    return `${name}=${BigInt(low) + (BigInt(high) << 32n)}`;
  });
  return texts.sort().join(" ");
}

function addSummed(facts: Facts, engine: Engine, table: SummedTable) {
  const { parts, tags, identity } = table;
  const { names } = engine.context;
  for (const part of each(parts.rows)) {
    const whose = `${keyText(table, parts.keyOf(part))} ${nodeName(engine, parts.nodeOf(part))}`;
    facts[`part ${identity.name} ${whose}`] =
      `${values(engine, parts.layout, part)} until ${parts.endOf(part)}`;
  }
  for (const key of each(table.rows)) {
    for (const tag of tags.all.filter((one) => tags.authorOf(key, one) !== 0)) {
      const id = `${identity.name} ${keyText(table, key)} ${tag.cell.type.name}[${tag.cell.element}]`;
      const value = `${tags.valueOf(key, tag)}${names.nameOf(tags.nameOf(key, tag))}`;
      facts[`tag ${id}`] = `${value} at ${tags.changedAtMs(key, tag)}`;
      facts[`author ${id}`] = nodeName(engine, tags.authorOf(key, tag));
      facts[`version tag ${id}`] = String(tag.versions.get(key));
    }
  }
}

/** Of every node, be it a forgotten one. */
export function positionsOf({ context: { fleet } }: Engine) {
  const known = [...fleet.nodes].map(({ name, positions }) => [name, positions] as const);
  return Object.fromEntries([...known, ...fleet.forgotten]);
}

/** Those that some node may hold. The journal does not record that the others were dropped. */
function addPasts(facts: Facts, engine: Engine, { history, identity }: Table) {
  const { offsetMs } = engine.context.clock;
  const all = Object.values(positionsOf(engine));
  for (const row of each(history.rows)) {
    const { version, stamp, except } = history.read(row);
    const isHeld = all.some(
      ({ acked, heardMs, lostMs }) =>
        stamp > acked && (heardMs === Infinity || version <= lostMs + offsetMs),
    );
    if (!isHeld) continue;
    const digest = `${history.digestOf(row, 0)},${history.digestOf(row, 1)}`;
    const exception = engine.context.fleet.withId(except)?.name ?? "none";
    facts[`past ${identity.name} ${digest}`] = `${version} to ${stamp} except ${exception}`;
  }
}

/** Tombstones, and the keys that a node has yet to be sent. */
function addClears(facts: Facts, engine: Engine, table: Table) {
  const { clears, identity } = table;
  if (!clears) return;
  const { wipe } = clears;
  if (wipe) {
    facts[`wipe ${identity.name}`] = `${wipe.stamp} until ${wipe.endMs}`;
    facts[`version wipe ${identity.name}`] = String(wipe.version);
  }
  const doneStamp = Math.min(...engine.eraser.nodesWith(table).map((n) => n.positions.cleared));
  for (const row of each(clears.rows)) {
    if (clears.stampOf(row) <= doneStamp && clears.versions.get(row) === 0) continue;
    const id = `${identity.name} ${keyText(clears, row)}`;
    facts[`clear ${id}`] = `${clears.stampOf(row)} until ${clears.endOf(row)}`;
    facts[`version clear ${id}`] = String(clears.versions.get(row));
  }
}

export function factsOf(engine: Engine) {
  const facts: Facts = {};
  const { fleet } = engine.context;
  for (const [name, { acked, cleared, isOwedRestore }] of Object.entries(positionsOf(engine))) {
    facts[`${fleet.named(name) ? "node" : "forgotten"} ${name}`] =
      `acked ${acked} cleared ${cleared}${isOwedRestore ? " owed a restore" : ""}`;
  }
  for (const { name, tables = [] } of fleet.nodes) {
    for (const { fields, keyType, keySize, expireMs, name: own } of tables) {
      const store = fields.map(
        ({ type, length, periodMs }) => `${type.name}(${length},${periodMs})`,
      );
      facts[`definition ${name} ${own}`] = `${keyType} ${keySize} ${expireMs} ${store.join(" ")}`;
    }
  }
  for (const name of engine.catalog.roles.plainLocals) facts[`local ${name}`] = "yes";
  for (const table of engine.catalog.tables) {
    const { identity } = table;
    addPasts(facts, engine, table);
    addClears(facts, engine, table);
    if (table.kind === "summed") {
      addSummed(facts, engine, table);
      continue;
    }
    if (table.hasRelayed) facts[`relayed ${identity.name}`] = "yes";
    for (const row of each(table.rows)) {
      const id = `${identity.name} ${keyText(table, row)}`;
      facts[`entry ${id}`] = `${values(engine, table.layout, row)} until ${table.ends.get(row)}`;
      facts[`version entry ${id}`] = String(table.versions.get(row));
      facts[`origin ${id}`] = nodeName(engine, table.originOf(row));
    }
  }
  return facts;
}
