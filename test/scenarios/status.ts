/** `inSync`, `applied` and `pending` tell the truth promptly, with no traffic to move them on. */
import assert from "node:assert/strict";
import { KEY, TABLES } from "./stage.js";
import type { Node, Outcome, Scenario, Sidecar, Stage } from "./stage.js";

const PROMPTLY_MS = 2000;
/** Slow enough that a command falls into the resync. */
const SLOW_LINK_MS = 50;

const STATUS_TABLE = { name: "stickd.status", store: ["gpt0"], expireMs: 10_000 } as const;

async function inSyncPromptly(stage: Stage, stickd: Sidecar, node: Node) {
  await stage.connected();
  await stage.eventually(`${node.name} in sync`, () => stickd.sees(node), "inSync", PROMPTLY_MS);
}

function expectOutcome(what: string, outcome: Outcome | undefined, wanted: Outcome) {
  if (outcome) assert.deepEqual(outcome, wanted, `${what}: ${JSON.stringify(outcome)}`);
}

/** Sets and clears a key in each kind of table. A command waits 2 s at most for its nodes. */
async function expectOutcomes(stickd: Sidecar, applied: string[], pending: string[] = []) {
  for (const table of ["bans", "t.clust"]) {
    for (const command of ["set", "clear"]) {
      const outcome = await (command === "set"
        ? stickd.set(table, KEY, { gpt0: 2 })
        : stickd.clear(table, KEY));
      expectOutcome(`${command} of ${table}`, outcome, { applied, pending });
    }
  }
}

async function fill(stage: Stage, node: Node) {
  await node.count(3);
  await node.ban("bans");
  await stage.reaches("t.clust", { http_req_cnt: 3 });
  await stage.reaches("bans", { gpt0: 1 });
  await stage.settled();
}

const CONTENTS = ["empty", "filled"] as const;

export const STATUS: Scenario[] = [
  {
    name: "a node that is killed and started, and has no traffic, counts as in sync",
    async play(stage) {
      const { stickd, a } = await stage.fleet({}, { tables: [...TABLES, STATUS_TABLE] });
      await fill(stage, a);
      await a.restart();
      await inSyncPromptly(stage, stickd, a);
      await stage.stands("stickd.status", { gpt0: (nodes) => nodes >= 2 }, "nodes");
    },
  },
  ...CONTENTS.flatMap((contents) =>
    (["restart", "reload"] as const).map((event): Scenario => ({
      name: `with ${contents} tables, a node is in sync promptly after a ${event}`,
      async play(stage) {
        const { stickd, a } = await stage.fleet();
        if (contents === "filled") await fill(stage, a);
        await a[event]();
        await inSyncPromptly(stage, stickd, a);
        await stage.holds("A in sync", () => stickd.sees(a), "inSync");
        await expectOutcomes(stickd, ["A", "B"]);
      },
    })),
  ),
  ...CONTENTS.map((contents): Scenario => ({
    name: `with ${contents} tables, a set and a clear right after a node connects are applied`,
    async play(stage) {
      const { stickd, a } = await stage.fleet({}, { delayMs: SLOW_LINK_MS });
      const commands = [
        () => stickd.set("bans", "other", { gpt0: 1 }),
        () => stickd.set("t.clust", "other", { gpt0: 1 }),
        () => stickd.clear("bans", KEY),
        () => stickd.clear("t.clust", KEY),
        () => stickd.clear("bans"),
      ];
      if (contents === "filled") await fill(stage, a);
      // The clears go first where they are to meet empty tables.
      for (const command of contents === "empty" ? commands.toReversed() : commands) {
        for (const event of ["restart", "reload"] as const) {
          await a[event]();
          await stage.connected();
          const what = `after a ${event}, ${String(command)}`;
          expectOutcome(what, await command(), { applied: ["A", "B"], pending: [] });
          await stage.settled();
        }
      }
    },
  })),
  {
    name: "pending names a node for as long as it is cut off",
    haproxy: "2.6",
    async play(stage) {
      const { stickd, a } = await stage.fleet();
      a.cut();
      await stage.connected();
      await expectOutcomes(stickd, ["B"], ["A"]);
      a.heal();
      await inSyncPromptly(stage, stickd, a);
      await expectOutcomes(stickd, ["A", "B"]);
    },
  },
];
