// In the middle of an upgrade, a site on the release and a site on this build act as one.
import { expect } from "vitest";
import { operatorOf } from "../admin/operator.js";
import { inSyncWith, peerLines, startSidecar } from "../e2e/sites.js";
import { stored } from "../support/crash.js";
import { Fleet } from "../support/fleet.js";
import { Haproxy, STICKD_MAIN, test, type Scope, type Stickd } from "../support/index.js";
import { lookUp, lookupRules } from "../support/lookup.js";
import { RedisServer } from "../support/redis.js";
import { releaseMain } from "../support/release.js";

const TABLES = ["users.local", "users.clust", "bans"];
/** Where a node writes a ban, and where rules read it: in a shared table, and as a tag. */
const BANS = [
  { written: "bans", read: "bans" },
  { written: "users.local", read: "users.clust" },
];

const CASES = [
  { from: "the release", to: "this build", expire: "10m", versions: ["2.6", "3.4"] },
  { from: "this build", to: "the release", expire: "10m", versions: ["3.0", "3.2"] },
  { from: "the release", to: "this build", expire: "none", versions: ["3.2", "3.0"] },
  { from: "this build", to: "the release", expire: "none", versions: ["3.4", "2.6"] },
] as const;

async function startSites(scope: Scope, { from, to, expire, versions }: (typeof CASES)[number]) {
  const redis = await RedisServer.start(scope);
  const lifetime = expire === "none" ? "" : `expire ${expire}`;
  const mains = { "the release": await releaseMain(), "this build": STICKD_MAIN };
  const [here, there] = await Promise.all(
    [from, to].map(async (build, index) => {
      const options = { name: `s${index + 1}`, main: mains[build], args: ["--redis", redis.url] };
      const stickd = await startSidecar(scope, options);
      const node = await Haproxy.create(scope, `lb${index + 1}`, versions[index]);
      await node.start({
        peers: peerLines(stickd),
        tables: TABLES.map(
          (name) => `table ${name} type string size 1k ${lifetime} store gpt0,http_req_cnt`,
        ).join("\n"),
        rules: `${lookupRules(TABLES, ["gpt0", "http_req_cnt"])}
          http-request track-sc0 urlp(key) table fleet/users.local`,
      });
      return {
        stickd,
        node,
        count: (key: string, requests: number) => node.send(requests, { path: `/?key=${key}` }),
        async ban(key: string, gpt0: number) {
          for (const { written } of BANS) await node.set(`fleet/${written}`, key, { gpt0 });
        },
        /** Runs an operator's command on each table that rules read. */
        async order(verb: "set" | "clear", words = "") {
          for (const { read } of BANS) {
            const answer = await operatorOf(stickd).say(`${verb} table ${read} ${words}`);
            expect(answer).toContain("stored=true");
          }
        },
      };
    }),
  );
  const fleet = new Fleet(scope, [here.node, there.node], [here.stickd, there.stickd]);

  const hasItsNode = async (stickd: Stickd) =>
    /^id=\S+ status=ESTA .*in_sync=true/m.test(await operatorOf(stickd).say("show peers"));
  /**
   * The release drops a node's reports for a key until the node has completed its clear. Only
   * `applied` tells that, and clears complete in their order.
   */
  async function clearsComplete() {
    for (const { stickd, node } of [here, there]) {
      const clear = () => operatorOf(stickd).say("clear table bans key unused");
      await scope.waitFor(clear, (answer) => answer.includes(`applied=${node.name}`));
    }
  }
  async function settled() {
    await fleet.inSync();
    for (const stickd of fleet.sidecars) await scope.waitFor(() => hasItsNode(stickd));
    await scope.waitFor(() => Promise.all(fleet.sidecars.map(inSyncWith)), [["s2"], ["s1"]]);
    await clearsComplete();
  }

  /** Waits until both nodes read this ban in both tables, and this sum, for each key. */
  async function reads(expected: Record<string, [ban: number, sum: number]>) {
    const { nodes } = fleet;
    const rows = Object.entries(expected);
    const rowOf = async (node: Haproxy, key: string) => {
      const [ban, tag] = await Promise.all(BANS.map(({ read }) => lookUp(node, read, key, "gpt0")));
      const sum = await lookUp(node, "users.clust", key, "http_req_cnt");
      return `${node.name} ${key}: ban ${ban}, tag ${tag}, sum ${sum}`;
    };
    await scope.waitFor(
      () => Promise.all(nodes.flatMap((node) => rows.map(([key]) => rowOf(node, key)))),
      nodes.flatMap(({ name }) =>
        rows.map(([key, [ban, sum]]) => `${name} ${key}: ban ${ban}, tag ${ban}, sum ${sum}`),
      ),
    );
  }

  const complaints = () =>
    fleet.sidecars
      .flatMap(({ logs }) => logs)
      .filter(({ level, code }) => level === "error" || code === "MALFORMED_RECORD");

  await settled();
  return { here, there, fleet, settled, clearsComplete, reads, complaints };
}

test.concurrent.for(CASES)(
  "changes go from $from to $to (expire $expire)",
  async (row, { scope }) => {
    const { here, there, clearsComplete, reads, complaints } = await startSites(scope, row);
    await here.count("a", 10);
    await there.count("a", 20);
    await there.count("b", 5);
    await reads({ a: [0, 30], b: [0, 5] });

    // Each change replaces one that was made at the other site.
    await there.ban("a", 1);
    await reads({ a: [1, 30] });
    await here.ban("a", 2);
    await reads({ a: [2, 30] });
    await here.ban("a", 0);
    await reads({ a: [0, 30] });
    await there.ban("b", 3);
    await reads({ b: [3, 5] });
    await here.order("set", "key b data.gpt0 4");
    await reads({ b: [4, 5] });
    await there.ban("a", 5);
    await reads({ a: [5, 30] });

    await here.order("clear", "key a");
    await reads({ a: [0, 0], b: [4, 5] });
    await clearsComplete();
    await there.ban("a", 1);
    await there.count("a", 1);
    await reads({ a: [1, 1], b: [4, 5] });

    await here.order("clear");
    await reads({ a: [0, 0], b: [0, 0] });
    await clearsComplete();
    await there.ban("a", 2);
    await there.order("set", "key b data.gpt0 3");
    await here.ban("c", 4);
    await here.count("a", 7);
    await reads({ a: [2, 7], b: [3, 0], c: [4, 0] });

    // Both publish everything again, clears included.
    await there.stickd.restart();
    await there.ban("last", 1);
    await reads({ last: [1, 0], a: [2, 7], b: [3, 0], c: [4, 0] });
    expect(complaints()).toEqual([]);
  },
);

test.concurrent.for(CASES)(
  "$to catches up with $from after a crash, and the upgrade ends (expire $expire)",
  async (row, { scope }) => {
    const { here, there, fleet, settled, reads, complaints } = await startSites(scope, row);
    for (const key of ["kept", "cleared", "again", "changed"]) {
      await there.ban(key, 1);
      await there.count(key, 3);
    }
    await reads({ kept: [1, 3], cleared: [1, 3], again: [1, 3], changed: [1, 3] });

    await stored(scope, new Fleet(scope, [there.node], [there.stickd]));
    await there.stickd.kill();
    await here.order("clear", "key cleared");
    await here.order("clear", "key again");
    await here.ban("again", 2);
    await here.order("set", "key changed data.gpt0 3");
    await here.count("kept", 10);
    await there.count("kept", 20);
    await there.stickd.start();
    await settled();
    const readsAll = () =>
      reads({ kept: [1, 33], cleared: [0, 0], again: [2, 0], changed: [3, 3] });
    await readsAll();

    const old = fleet.sidecars.find(({ main }) => main !== STICKD_MAIN)!;
    old.main = STICKD_MAIN;
    await old.restart();
    await settled();
    await readsAll();
    await here.ban("kept", 4);
    await there.count("kept", 1);
    await reads({ kept: [4, 34] });
    expect(complaints()).toEqual([]);
  },
);
