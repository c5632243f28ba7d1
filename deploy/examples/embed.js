// Runs the sidecar inside your own program, and tells a client's fleet-wide request count.
// Usage: node embed.js DATA_DIR [HOST:PORT], then type an address.
import console from "node:console";
import process from "node:process";
import { createInterface } from "node:readline";
import { startSidecar } from "haproxy-stickd";

const [dataDir, bind = "127.0.0.1:10000"] = process.argv.slice(2);
const sidecar = await startSidecar({ dataDir, bind, http: "127.0.0.1:0" });

for await (const client of createInterface({ input: process.stdin })) {
  console.log(
    `${client} has made ${sidecar.get("hits.clust", client)?.http_req_cnt ?? 0} requests`,
  );
}
await sidecar.stop();
