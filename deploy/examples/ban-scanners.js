// A peer that bans, on every node, a client that has caused ten errors on any one of them.
// Usage: node ban-scanners.js NODE=HOST:PORT...   Each node lists `peer banner HOST:PORT`.
import console from "node:console";
import process from "node:process";
import { startPeer } from "haproxy-stickd";

const peer = await startPeer({
  name: "banner",
  peer: process.argv.slice(2),
  onConnect: (node) => console.log(`watching ${node}`),
  async onUpdate({ table, key, data }) {
    if (table !== "/errors" || data.http_err_cnt < 10) return;
    const nodes = await peer.send({ table: "bans", key, data: { gpt0: 1 }, ttlMs: 600_000 });
    console.log(`${key} is banned on ${nodes.join(", ")}`);
  },
});
