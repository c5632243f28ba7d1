import { describe, expect, test } from "vitest";
import { Broadcast } from "../simulation/site.js";
import { World } from "../simulation/world.js";
import { CLUSTER, LOCAL, pair } from "../sync/fleet.js";

const OPTIONS = { keepCounts: true, forgetAfterMs: 20_000 };

// A quota's table often stores a rate alone.
describe.for(["http_req_cnt", "http_req_rate(3600000)"])("with %s", (field) => {
  const [cell] = field.split("(");
  const tables = pair(`gpt0 ${field}`, { expireMs: 3_600_000 });

  function twoSites() {
    const world = new World();
    const broadcast = new Broadcast(world);
    const sites = [0, 1].map(() => broadcast.addSite(0, OPTIONS));
    const [pod, ...readers] = [0, 0, 1].map((at) => world.addNode(tables, { peers: [sites[at]] }));
    world.settle(5000);
    const wait = (spanMs = 1000) => world.clock.advance(spanMs);
    const count = (requests: number, node = pod) => node.track(LOCAL, "k", { [cell]: requests });
    const read = () => readers.map((node) => node.read(CLUSTER, "k", cell));
    const join = () => {
      readers.push(world.addNode(tables, { peers: [broadcast.addSite(0, OPTIONS)] }));
      wait(8000);
    };
    count(90);
    wait();
    return { world, broadcast, sites, pod, wait, count, read, join };
  }

  test("every site keeps an evicted count once, and so does one that joins", () => {
    const { pod, wait, count, read, join } = twoSites();
    pod.evict(LOCAL, "k");
    count(1);
    wait();
    expect(read()).toEqual([91, 91]);
    join();
    expect(read()).toEqual([91, 91, 91]);
  });

  test("every site keeps a forgotten node's count once, also when it returns", () => {
    const { pod, wait, count, read, join } = twoSites();
    pod.cutOff();
    wait(25_000);
    join();
    expect(read()).toEqual([90, 90, 90]);
    count(1);
    pod.mend();
    wait(5000);
    expect(read()).toEqual([91, 91, 91]);
  });

  test("a pod that was never in sync counts once at a site that forgets it before another", () => {
    const { world, broadcast, sites, wait, count, read } = twoSites();
    const brief = world.addNode(tables, { peers: [sites[0]] });
    wait(20);
    count(8, brief);
    wait(100);
    brief.cutOff();
    wait(2000);
    // It does not count the time that it is down, and then sends all that it has.
    sites[0].kill();
    wait(19_000);
    sites[0].start();
    wait(3000);
    broadcast.setLossRate(1);
    wait();
    broadcast.setLossRate(0);
    wait(40_000);
    expect(read()).toEqual([98, 98]);
  });

  test("a node that restarts at the other site while Redis is cut keeps its count", () => {
    const { broadcast, sites, pod, wait, count, read } = twoSites();
    broadcast.isUp = false;
    count(100);
    wait();
    pod.peers = [sites[1]];
    pod.restart();
    wait(3000);
    broadcast.isUp = true;
    wait(5000);
    expect(read()).toEqual([190, 190]);
  });

  test("a clear removes the kept counts of every site", async () => {
    const { sites, pod, wait, read } = twoSites();
    pod.cutOff();
    wait(25_000);
    await sites[1].clear("/t", "k");
    wait();
    expect(read()).toEqual([0, 0]);
  });
});
