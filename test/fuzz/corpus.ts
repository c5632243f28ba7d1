/** Valid input to start from: what real HAProxy sent, and what the project's own encoders write. */
import { readFileSync } from "node:fs";
import { explain } from "../../src/admin/transfer/explain.js";
import { Encoder } from "../../src/protocol/encoder.js";
import { UNTIMED } from "../../src/protocol/entry.js";
import { entryOf, hex, latin1 } from "../protocol/wire.js";
import { table } from "../simulation/stick-table.js";
import { VERSIONS } from "../support/find-haproxy.js";

export function fixture(path: string): Buffer {
  return readFileSync(new URL(`../../fixtures/${path}`, import.meta.url));
}

const STORE = "server_id gpt0 conn_cur http_req_rate(10000) bytes_in_cnt server_key gpc(2)";

/** Every role, and every kind of value. */
export const TABLES = [
  table("/t.local", STORE),
  table("/t.clust", STORE),
  table("/t.others", "gpt0 http_req_rate(10000)"),
  table("/s", STORE),
  table("/bans", "gpt(2) gpc_rate(2,1000)", { keyType: "ip", keySize: 4, expireMs: 0 }),
  table("/stickd.status", "gpt0"),
];

/** Each is four bytes, and so an IPv4 address too. */
export const KEYS = ["anna", "bert", "c\xe9 \x1b"];

function framesOf(stream: Buffer): Buffer[] {
  return [...explain(stream)].map(({ offset, sizeBytes }) =>
    stream.subarray(offset, offset + sizeBytes),
  );
}

/** A node that teaches its tables, asks for ours, acknowledges, and sends live updates. */
function conversation(): Buffer[] {
  const encoder = new Encoder();
  const writers = TABLES.map((definition, at) => encoder.table(at + 1, definition));
  let updateId = 0;
  const sendAll = (ttlMs: number) => {
    for (const [at, writer] of writers.entries()) {
      for (const key of at === 0 || at === 3 || at === 4 ? KEYS : KEYS.slice(0, 1)) {
        const values = Array.from({ length: 12 }, (_, word) => (word + updateId) % 7);
        const serverKey = `web${updateId % 2}`;
        writer.update(++updateId, entryOf(latin1(key), values, { ttlMs, serverKey }));
      }
    }
  };
  sendAll(30_000);
  encoder.endLesson("finished");
  encoder.requestResync();
  encoder.control("heartbeat");
  for (const tableId of [1, 2, 4]) encoder.acknowledge(tableId, 3 * tableId);
  encoder.control("confirm");
  sendAll(UNTIMED);
  return framesOf(Buffer.from(encoder.take()!));
}

export const CONVERSATION = conversation();

export const CAPTURES = VERSIONS.map((version) => {
  const { live, lesson, showTable } = JSON.parse(
    fixture(`wire/haproxy-${version}.json`).toString(),
  );
  return { frames: framesOf(hex(live + lesson)), showTable: showTable as Record<string, string[]> };
});
