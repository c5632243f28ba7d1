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
  const { names, fleet } = engine.context;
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
      for (const past of tags.history.of(key)) {
        if (past.tag !== tag.number || past.replacedStamp <= fleet.settledStamp()) continue;
        facts[`past ${id} ${past.replacedStamp}`] = `${past.value}${names.nameOf(past.name)}`;
      }
    }
  }
}

export function factsOf(engine: Engine) {
  const facts: Facts = {};
  const nodes = [...engine.context.fleet.nodes];
  for (const { name, tables = [], ackedStamp, clearedStamp } of nodes) {
    facts[`node ${name}`] = `acked ${ackedStamp} cleared ${clearedStamp}`;
    for (const { fields, keyType, keySize, expireMs, name: own } of tables) {
      const store = fields.map(
        ({ type, length, periodMs }) => `${type.name}(${length},${periodMs})`,
      );
      facts[`definition ${name} ${own}`] = `${keyType} ${keySize} ${expireMs} ${store.join(" ")}`;
    }
  }
  for (const name of engine.catalog.roles.plainLocals) facts[`local ${name}`] = "yes";
  for (const table of engine.catalog.tables) {
    const { clears, identity } = table;
    const doneStamp = Math.min(...engine.eraser.nodesWith(table).map((n) => n.clearedStamp));
    if (clears?.wipe && clears.wipe.stamp > doneStamp) {
      facts[`wipe ${identity.name}`] = `${clears.wipe.stamp} until ${clears.wipe.endMs}`;
    }
    for (const row of clears ? each(clears.rows) : []) {
      if (clears!.stampOf(row) <= doneStamp) continue;
      facts[`clear ${identity.name} ${keyText(clears!, row)}`] =
        `${clears!.stampOf(row)} until ${clears!.endOf(row)}`;
    }
    if (table.kind === "summed") {
      addSummed(facts, engine, table);
      continue;
    }
    if (table.hasRelayed) facts[`relayed ${identity.name}`] = "yes";
    for (const row of each(table.rows)) {
      const id = `${identity.name} ${keyText(table, row)}`;
      facts[`entry ${id}`] = `${values(engine, table.layout, row)} until ${table.ends.get(row)}`;
      facts[`origin ${id}`] = nodeName(engine, table.originOf(row));
    }
  }
  return facts;
}
