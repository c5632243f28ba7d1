/** Another sidecar's messages, into an exchange. */
import { crc32 } from "node:zlib";
import { Exchange } from "../../../src/cluster/exchange.js";
import { decodeMessage, encodeMessage } from "../../../src/cluster/message.js";
import type { Dice } from "../../simulation/clock.js";
import { Broadcast } from "../../simulation/site.js";
import { World } from "../../simulation/world.js";
import { KEYS, TABLES } from "../corpus.js";
import { mutate, mutateList, RECORDS } from "../mutator.js";
import type { Target } from "../oracle.js";
import { FILLED, OPTIONS, Rig } from "../rig.js";
import { batchesOf, PARTED } from "./storage.js";

/** What one site says to a second, `stickd2`, while its nodes count and its operator steers. */
async function record(): Promise<Buffer[]> {
  const world = new World();
  const broadcast = new Broadcast(world);
  const [east, west] = [broadcast.addSite(), broadcast.addSite()];
  const messages: Buffer[] = [];
  const receive = west.receive.bind(west);
  west.receive = (bytes) => {
    messages.push(bytes);
    receive(bytes);
  };
  const nodes = [0, 1, 2].map(() => world.addNode(TABLES, { peers: [east] }));
  world.settle();
  for (const [at, node] of nodes.entries()) {
    for (const name of ["/t.local", "/s"]) {
      const tags = { gpt0: at + 1, server_id: at + 1, server_key: `web${at}` };
      node.track(name, KEYS[at % 2], { http_req_rate: 3, conn_cur: 1, "gpc[1]": 2 }, tags);
    }
    node.set("/bans", KEYS[at], { "gpt[1]": 1 });
    world.clock.advance(20);
  }
  nodes[2].cut(1e9);
  await east.clear("/t", KEYS[1]);
  await east.set("/s", KEYS[0], { gpt0: 9 });
  await east.clear("/bans");
  await east.forget(nodes[2].name);
  world.clock.advance(20);
  return messages;
}

const MESSAGES = await record();

/** These have the records that are only for the disk. */
const STORED_BATCHES = Object.values(PARTED).flatMap(batchesOf);

/** Gives a message a batch from the disk, under the date of its own. */
function withStoredBatch(dice: Dice, bytes: Buffer): Buffer {
  const message = decodeMessage(bytes);
  if (message.kind !== "records") return bytes;
  const stored = dice.pick(STORED_BATCHES);
  const batch = Buffer.concat([message.batch.subarray(0, 8), stored.subarray(8)]);
  return encodeMessage(message, { kind: "records", batch });
}

function damage(dice: Dice, message: Buffer): Buffer {
  if (dice.chance(0.05)) return mutate(dice, message, RECORDS);
  const content = mutate(dice, message.subarray(0, -4), RECORDS);
  const checksum = Buffer.alloc(4);
  checksum.writeUInt32LE(crc32(content));
  return Buffer.concat([content, checksum]);
}

export const redis: Target = async ({ dice, show }) => {
  const rig = await Rig.open(FILLED, dice.pick(OPTIONS));
  const { now } = rig.storage;
  const offsetMs = decodeMessage(MESSAGES[0]).sharedMs - now();
  const identity = { id: "stickd2", name: "stickd2", run: 1, joinedAt: 0, offsetMs };
  // What it says in turn, every other sidecar must be able to read.
  const channel = { isUp: true, isFull: false, send: decodeMessage };
  const exchange = (rig.exchange = new Exchange(rig.engine, identity, channel, now, rig.notify));
  if (dice.chance(0.5)) rig.join("lb1");
  const messages = MESSAGES.map((each) => (dice.chance(0.01) ? withStoredBatch(dice, each) : each));
  for (const message of mutateList(dice, messages, (each) => damage(dice, each))) {
    show("message", message);
    exchange.receive(message, now());
    rig.work(5);
  }
  await rig.prove();
  const reason = rig.notices.find(({ code }) => code === "MALFORMED_RECORD")?.fields.reason;
  return String(reason ?? "accepted").replace(/\d+/g, "N");
};
