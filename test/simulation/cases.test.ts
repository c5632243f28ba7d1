// Histories that have gone wrong, each the shortest of its kind.
import { test } from "vitest";
import { Player } from "./histories/player.js";
import { parse } from "./histories/script.js";

const CASES = {
  "a new node that keeps reloading gets the bans": "newcomer=reloading; ban A bans k 1",
  "a restarted node with no traffic gets in sync": "ban B bans k 1; wait 1000; restart A",
  "a lift during an outage stands":
    "ban A pair k 1; wait 2000; kill 1; wait 1000; lift A pair k; wait 8000; start 1",
  "a cut-off node's earlier change loses":
    "cut A; wait 1000; ban A pair k 2; wait 2000; ban B pair k 3; wait 2000; mend A",
  "a ban after a table's clear stands":
    "ban B bans j 1; wait 1000; cut A; clear 1 bans; wait 4000; ban A bans k 1; wait 1000; mend A",
  "a forgotten node brings no cleared ban back": `forget-after=20000
    ban A bans k 1; wait 2000; cut A; clear 1 bans k; wait 25000; mend A`,
  "a busy node brings no cleared ban back": `ban A bans k 1; wait 2000; cut A; clear 1 bans k
    wait 2000; request A bans k 1; wait 1000; mend A`,
  "a ban after another site's clear stands": `layout=sites
    ban A bans k 1; wait 2000; cut-redis; clear 1 bans k; wait 2000; ban B bans k 2; wait 1000`,
  "a change without expire during an outage stands":
    "ban B forever k 1; wait 2000; kill 1; wait 1000; ban A forever k 2; wait 2000; start 1",
  "counts from before and after a restart add up": `request A pair k 100; wait 2000; kill 1
    restart A; wait 2000; request A pair k 80; wait 1000; start 1`,
  "a node that restarts at the other site keeps its count": `layout=sites
    request B pair k 10; wait 2000; cut-redis; request B pair k 100; wait 2000
    restart B; move B 1; wait 3000; mend-redis`,
  "a shard that returns restores a node which the other has restored": `layout=shards
    request A pair c 50; ban A pair c 1; wait 2000; kill 2; wait 1000; restart A; wait 7000
    request A pair c 1; request B pair k 1; wait 1000; start 2`,
};

test.for(Object.entries(CASES))("%s", ([, script]) => new Player(parse(script)).run());

test("two nodes that choose at once end with one value", async () => {
  const script =
    "delay=50 write-to=native; ban A pair k 1; ban B pair k 2; ban A bans k 1; ban B bans k 2";
  await new Player(parse(script)).run();
});
