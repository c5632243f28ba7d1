/** A restart is told from a reload, and what a node set itself from what it was sent. */
import { KEY, TABLES, viewOf, type Scenario, type Stage } from "./stage.js";

/** Takes the steps further apart than a round trip. */
async function inTurn(stage: Stage, ...steps: (() => unknown)[]) {
  for (const step of steps) {
    await step();
    await stage.pass(600);
  }
}

export const VERDICTS: Scenario[] = [
  {
    name: "a restart and then a reload, both while away, lift no ban and lose no count",
    async play(stage) {
      const { stickd, a } = await stage.fleet();
      await a.count(99);
      await a.ban("t.local");
      await a.count(5, "other");
      await a.ban("bans");
      await stage.atRest();
      await stickd.kill();
      await a.restart();
      await a.count(1, "other");
      await stage.eventually("A gives up on a lesson", () => a.hasLearned(), true);
      await inTurn(stage, () => a.reload());
      await a.count(1);
      await a.track("bans", KEY);
      await stickd.start();
      await stage.stands("t.clust", { http_req_cnt: 101, gpt0: 1 });
      await stage.stands("bans", { gpt0: 1 });
    },
  },
  ...(["bans", "t.local"] as const).flatMap((table) =>
    (["clear", "set"] as const).map((command): Scenario => ({
      name: `a node that restarts while cut off can ban in ${table} again, after a ${command}`,
      haproxy: (table === "bans") === (command === "clear") ? "3.0" : "none",
      async play(stage) {
        const { stickd, a } = await stage.fleet();
        await a.ban(table, "other");
        await inTurn(
          stage,
          () => a.ban(table),
          () => a.cut(),
          () => stickd[command](viewOf(table), KEY, { gpt0: 0 }),
          () => a.restart(),
        );
        await stage.eventually("A gives up on a lesson", () => a.hasLearned(), true);
        await a.ban(table);
        a.heal();
        await stage.stands(viewOf(table), { gpt0: 1 });
      },
    })),
  ),
  {
    name: "a ban that came and went twice is new to a node that parted in between",
    haproxy: "none",
    async play(stage) {
      const { a, b } = await stage.fleet();
      const absent = await stage.addNode();
      await stage.atRest();
      await b.ban("bans", "other");
      const [ban, lift] = [() => b.ban("bans"), () => b.lift("bans")];
      await inTurn(
        stage,
        ban,
        () => absent.kill(),
        lift,
        () => a.cut(),
        ban,
        lift,
      );
      await a.ban("bans");
      a.heal();
      await stage.stands("bans", { gpt0: 1 });
    },
  },
  {
    name: "a cut-off node that sets the fleet's value itself beats an earlier change",
    haproxy: "none",
    async play(stage) {
      const { stickd, a, b } = await stage.fleet();
      await inTurn(
        stage,
        () => stickd.set("bans", "other", { gpt0: 1 }),
        () => [a.cut(), b.cut()],
        () => stickd.set("bans", KEY, { gpt0: 1 }),
        () => b.track("bans", KEY, 2),
        () => a.ban("bans"),
        () => a.heal(),
        () => stage.settled(),
      );
      b.heal();
      await stage.stands("bans", { gpt0: 1 });
    },
  },
  {
    name: "a cut-off node can ban a key again once its entry and the clear have expired",
    haproxy: "2.6",
    async play(stage) {
      const tables = TABLES.map((table) => ({ ...table, expireMs: 8000 }));
      const { stickd, a } = await stage.fleet({}, { tables });
      await inTurn(
        stage,
        () => a.ban("t.local"),
        () => a.cut(),
        () => stickd.clear("t.local", KEY),
      );
      await stage.pass(8500);
      await a.ban("t.local");
      a.heal();
      await stage.reaches("t.clust", { gpt0: 1 });
    },
  },
  {
    name: "a lift while cut off stands in a table without expire that is otherwise as it was",
    haproxy: "3.2",
    async play(stage) {
      const { a } = await stage.fleet({}, { tables: [{ ...TABLES[0], expireMs: 0 }] });
      for (const key of ["one", "two", "three", KEY]) await a.ban("bans", key);
      await stage.reaches("bans", { gpt0: 1 });
      await stage.settled();
      a.cut();
      await a.lift("bans");
      await stage.pass(5000);
      a.heal();
      await stage.stands("bans", { gpt0: 0 });
    },
  },
  {
    name: "a crash right after a clear is applied does not repeat it over a later ban",
    async play(stage) {
      const { stickd, a } = await stage.fleet();
      await a.ban("t.local");
      await stage.reaches("t.clust", { gpt0: 1 });
      // The model gives no answer, and so has to be waited for.
      if (!(await stickd.clear("t.local", KEY))) await stage.pass(1000);
      await stickd.kill();
      await a.count(9);
      await a.ban("t.local");
      await stickd.start();
      await stage.stands("t.clust", { gpt0: 1, http_req_cnt: 10 });
    },
  },
];
