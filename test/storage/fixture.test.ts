import { cp, mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test, vi } from "vitest";
import { RecordReader } from "../../src/records/reader.js";
import { realDisk } from "../../src/storage/disk.js";
import { boot, FIRST_START, later } from "./boot.js";
import { factsOf } from "./facts.js";

async function openCopy(format: number, afterMs: number) {
  const folder = await mkdtemp(join(tmpdir(), "stickd-"));
  onTestFinished(() => rm(folder, { recursive: true }));
  await cp(new URL(`../../fixtures/data-v${format}`, import.meta.url), folder, { recursive: true });
  return boot(realDisk(folder), later(FIRST_START, afterMs));
}

const LASTING = {
  "part /quota alice lb1":
    "gpc[1]=2 http_req_rate=7,0@5351 server_id=1 server_key=web1 until 35184372094183",
  "part /quota alice lb2": "bytes_in_cnt=9223372036854775809 gpc[1]=3 gpt0=6 until 35184372094823",
  "tag /quota alice server_id[0]": "1web1 at 5351",
  "tag /quota alice gpt0[0]": "6 at 5991",
  "author /quota alice gpt0[0]": "lb2",
  // Digests are stored, so these never change: alice's gpt0 was 5, and "cleared" may have had any value.
  "past /quota 3815683789,2536396253": "0 to 11 except none",
  "past /quota 1821265958,3535211100": "0 to 9 except none",
  "part /quota bob stickd": " until 35184372094183",
  "tag /quota bob gpt0[0]": "4 at 5351",
  "author /quota bob gpt0[0]": "forgotten",
  "clear /quota cleared": "9 until 35184372094822",
  "entry /bans \xc0\x00\x02\x01": "gpt0=1 until 35184372094183",
  "origin /bans \xc0\x00\x02\x01": "lb1",
  "relayed /bans": "yes",
  "local /plain": "yes",
  "part /plain carol lb1": "gpc0=3 until 35184372094183",
  "node lb1": "acked 12 cleared 12",
  "node lb3": "acked 4 cleared 0",
  "definition lb1 /bans": "ip 4 0 gpt0(1,0)",
  "definition lb2 /sessions": "string 32 600000 gpc0(1,0)",
};

/** Opens a folder, which must be sound and have those record types. */
async function openWhole(format: number, types: number[]) {
  const next = vi.spyOn(RecordReader.prototype, "next");
  const { engine, notices, storage } = await openCopy(format, 6700);
  // All but NAME, TABLE and VERSION, which the reader takes in by itself.
  const found = new Set(next.mock.results.map(({ value }) => value as number | undefined));
  next.mockRestore();
  expect(found).toEqual(new Set([undefined, ...types]));
  expect([notices, storage.now()]).toEqual([[], 6700]);
  return factsOf(engine);
}

const TYPES = [3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16];
const GONE = ["node lb4", "part /quota cleared lb1", "entry /wiped k", "entry /plain carol"];

test("a folder of format 1 opens with all that it holds", async () => {
  const facts = await openWhole(1, TYPES);
  expect(facts).toMatchObject({
    ...LASTING,
    "part /brief k lb2": "gpc0=2 until 6991",
    "entry /sessions dave": "gpc0=8 until 605991",
    "wipe /wiped": "10 until 605990",
    "clear /wiped k": "10 until 605990",
  });
  for (const id of GONE) expect(facts[id]).toBeUndefined();
});

test("its tables without expire are still there in a century", async () => {
  const facts = factsOf((await openCopy(1, 100 * 365 * 86_400_000)).engine);
  expect(facts).toMatchObject(LASTING);
  expect(facts["entry /sessions dave"]).toBeUndefined();
});

test("a folder of format 2 opens with all that it holds", async () => {
  const facts = await openWhole(2, [...TYPES, 18, 19, 20]);
  expect(facts).toMatchObject({
    "part /quota alice lb1":
      "gpc[1]=2 http_req_rate=7,0@1151 server_id=1 server_key=web1 until 35184372089983",
    "part /quota alice lb2":
      "bytes_in_cnt=9223372036854775809 gpc[1]=3 gpt0=6 until 35184372090623",
    "tag /quota alice server_id[0]": "1web1 at 1151",
    "tag /quota alice gpt0[0]": "6 at 1791",
    "author /quota alice gpt0[0]": "lb2",
    "version tag /quota alice gpt0[0]": "1767225601791",
    "past /quota 3815683789,2536396253": "1767225601151 to 15 except lb2",
    "tag /quota bob gpt0[0]": "4 at 1151",
    "author /quota bob gpt0[0]": "forgotten",
    "clear /quota cleared": "11 until 2592001790",
    "version clear /quota cleared": "1767225601790",
    "entry /bans \xc0\x00\x02\x01": "gpt0=1 until 35184372089983",
    "version entry /bans \xc0\x00\x02\x01": "1767225601151",
    "origin /bans \xc0\x00\x02\x01": "lb1",
    "relayed /bans": "yes",
    "entry /sessions dave": "gpc0=8 until 601791",
    "wipe /wiped": "12 until 601790",
    "version wipe /wiped": "1767225601790",
    "clear /wiped k": "12 until 601790",
    "local /plain": "yes",
    "part /plain carol lb1": "gpc0=3 until 35184372089983",
    "node lb2": "acked 21 cleared 21",
    "node lb3": "acked 1 cleared 1",
    "forgotten lb4": "acked 6 cleared 6",
    "definition lb2 /sessions": "string 32 600000 gpc0(1,0)",
  });
  for (const id of GONE) expect(facts[id]).toBeUndefined();
});
