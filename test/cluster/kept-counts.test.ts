import { expect, test } from "vitest";
import { Broadcast } from "../simulation/site.js";
import { World } from "../simulation/world.js";
import { CLUSTER, LOCAL, pair } from "../sync/fleet.js";

const OPTIONS = { keepCounts: true, forgetAfterMs: 20_000 };
const TABLES = pair("gpt0 http_req_cnt", { expireMs: 3_600_000 });

function twoSites() {
  const world = new World();
  const broadcast = new Broadcast(world);
  const sites = [0, 1].map(() => broadcast.addSite(0, OPTIONS));
  const [pod, ...readers] = [0, 0, 1].map((at) => world.addNode(TABLES, { peers: [sites[at]] }));
  world.settle(5000);
  const wait = (spanMs = 1000) => world.clock.advance(spanMs);
  const read = (cell = "http_req_cnt") => readers.map((node) => node.read(CLUSTER, "k", cell));
  const join = () => {
    readers.push(world.addNode(TABLES, { peers: [broadcast.addSite(0, OPTIONS)] }));
    wait(8000);
  };
  pod.track(LOCAL, "k", { http_req_cnt: 90 });
  wait();
  return { sites, pod, readers, wait, read, join };
}

test("every site keeps an evicted count once, and so does one that joins", () => {
  const { pod, wait, read, join } = twoSites();
  pod.evict(LOCAL, "k");
  pod.track(LOCAL, "k", { http_req_cnt: 1 });
  wait();
  expect(read()).toEqual([91, 91]);
  join();
  expect(read()).toEqual([91, 91, 91]);
});

test("every site keeps a forgotten node's count once, also when it returns", () => {
  const { pod, wait, read, join } = twoSites();
  pod.cutOff();
  wait(25_000);
  join();
  expect(read()).toEqual([90, 90, 90]);
  pod.track(LOCAL, "k", { http_req_cnt: 1 });
  pod.mend();
  wait(5000);
  expect(read()).toEqual([91, 91, 91]);
});

test("a clear removes the kept counts of every site", async () => {
  const { sites, pod, wait, read } = twoSites();
  pod.cutOff();
  wait(25_000);
  await sites[1].clear("/t", "k");
  wait();
  expect(read()).toEqual([0, 0]);
});
