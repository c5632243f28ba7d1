/** The last change to a ban stands, whoever was away when it was made. */
import assert from "node:assert/strict";
import { KEY, viewOf, type Scenario } from "./stage.js";

/** Keeps two changes further apart than a round trip, within which either may count as the later. */
const THEN_MS = 1000;
const FORGET_AFTER_MS = 3000;
const BAN_TABLES = ["bans", "t.local"];

export const BANS: Scenario[] = [
  {
    name: "a new node that reloads after 1 s, then every 3 s, keeps a banned client out",
    async play(stage) {
      await stage.addSidecar();
      const b = await stage.addNode();
      await b.ban("bans");
      await stage.settled();
      const a = await stage.addNode();
      await stage.pass(1000);
      let admitted = 0;
      for (let reloads = 0; reloads < 3; reloads++) {
        await a.reload();
        const reloadedMs = stage.nowMs;
        // The first call leaves the old process time to hand its tables on.
        for (let afterMs = 800; afterMs <= 3000; afterMs += 200) {
          await stage.pass(reloadedMs + afterMs - stage.nowMs);
          if ((await a.read("bans", KEY, "gpt0")) === 0) admitted++;
        }
      }
      assert.equal(admitted, 0, `the banned client got in ${admitted} times of 36`);
    },
  },
  {
    name: "a ban that a node lifts while stickd is down stays lifted",
    async play(stage) {
      const { stickd, a } = await stage.fleet();
      await a.ban("t.local");
      await stage.reaches("t.clust", { gpt0: 1 });
      await stage.settled();
      await stickd.kill();
      await a.lift("t.local");
      await stage.pass(8000);
      await stickd.start();
      await stage.stands("t.clust", { gpt0: 0 });
      assert.equal(await a.read("t.local", KEY, "gpt0"), 0);
    },
  },
  {
    name: "a tag that a cut-off node set gives way to a later one",
    haproxy: "2.6",
    async play(stage) {
      const { a, b } = await stage.fleet();
      a.cut();
      await a.track("t.local", KEY, 2);
      await stage.pass(THEN_MS);
      await b.track("t.local", KEY, 3);
      await stage.reaches("t.clust", { gpt0: 3 });
      a.heal();
      await stage.stands("t.clust", { gpt0: 3 });
    },
  },
  {
    name: "a ban that a cut-off node makes after its table was cleared stands",
    haproxy: "3.0",
    async play(stage) {
      const { stickd, a } = await stage.fleet();
      a.cut();
      await stickd.clear("bans");
      await stage.pass(4000);
      await a.ban("bans");
      a.heal();
      await stage.stands("bans", { gpt0: 1 });
    },
  },
  ...BAN_TABLES.map((table): Scenario => ({
    name: `a ban in ${table} stays cleared when a node returns after --forget-after`,
    haproxy: table === "bans" ? undefined : "none",
    async play(stage) {
      const { stickd, a } = await stage.fleet({ forgetAfterMs: FORGET_AFTER_MS });
      await a.ban(table);
      await stage.reaches(viewOf(table), { gpt0: 1 });
      a.cut();
      await stickd.clear(table, KEY);
      await stage.reaches(viewOf(table), { gpt0: 0 });
      await stage.pass(2 * FORGET_AFTER_MS);
      a.heal();
      await stage.stands(viewOf(table), { gpt0: 0 });
    },
  })),
  ...BAN_TABLES.map((table): Scenario => ({
    name: `a ban in ${table} stays cleared though a cut-off node goes on tracking the client`,
    haproxy: table === "bans" ? undefined : "none",
    async play(stage) {
      const { stickd, a } = await stage.fleet();
      await a.ban(table);
      await stage.reaches(viewOf(table), { gpt0: 1 });
      a.cut();
      await stickd.clear(table, KEY);
      for (let requests = 0; requests < 3; requests++) {
        await stage.pass(THEN_MS);
        await a.track(table, KEY);
      }
      a.heal();
      await stage.stands(viewOf(table), { gpt0: 0 });
    },
  })),
  ...BAN_TABLES.flatMap((table) =>
    (["cleared", "lifted"] as const).map((how): Scenario => ({
      name: `a forgotten node does not bring back a ban in ${table} that was ${how}`,
      haproxy: table === "t.local" ? "3.2" : "none",
      async play(stage) {
        const { stickd, a, b } = await stage.fleet();
        // In a pair, only a node that holds the ban itself can lift it.
        await a.ban(table);
        await stage.reaches(viewOf(table), { gpt0: 1 });
        if (how === "lifted" && table === "t.local") await b.ban(table);
        await stage.settled();
        a.cut();
        await stage.connected();
        await stickd.forget(a);
        await stage.pass(THEN_MS);
        await (how === "cleared" ? stickd.clear(table, KEY) : b.lift(table));
        await stage.reaches(viewOf(table), { gpt0: 0 });
        a.heal();
        await stage.stands(viewOf(table), { gpt0: 0 });
      },
    })),
  ),
];
