/** The last change stands across sites: while Redis is cut, and when nodes move or sidecars join. */
import { KEY, viewOf, type Scenario } from "./stage.js";

const BAN_TABLES = ["bans", "t.local"];

export const SITES: Scenario[] = [
  ...BAN_TABLES.flatMap((table) =>
    (["a node", "an operator"] as const).map((who): Scenario => ({
      name: `a ban in ${table} by ${who} beats an earlier clear at a site that was apart`,
      haproxy: table === "bans" && who === "a node" ? undefined : "none",
      async play(stage) {
        const { s1, s2, b } = await stage.twoSites();
        s1.cutRedis();
        await s1.clear(table, KEY);
        await stage.pass(2000);
        await (who === "a node" ? b.ban(table) : s2.set(table, KEY, { gpt0: 1 }));
        await stage.settled();
        s1.healRedis();
        await stage.sitesMet();
        await stage.stands(viewOf(table), { gpt0: 1 });
      },
    })),
  ),
  {
    name: "a node that restarts at another site while Redis is cut keeps its count",
    async play(stage) {
      const { s1, s2, b } = await stage.twoSites();
      await b.count(10);
      await stage.reaches("t.clust", { http_req_cnt: 10 });
      for (const site of [s1, s2]) site.cutRedis();
      await b.count(100);
      await stage.settled();
      await b.restart([s1]);
      await stage.settled();
      for (const site of [s1, s2]) site.healRedis();
      await stage.sitesMet();
      await stage.stands("t.clust", { http_req_cnt: 110 });
    },
  },
  ...BAN_TABLES.flatMap((table) =>
    (["stays", "reloads", "restarts"] as const).map((how): Scenario => ({
      name: `a clear of ${table} with Redis cut stands for a node of two sidecars that ${how}`,
      haproxy: table === "t.local" && how === "restarts" ? undefined : "none",
      async play(stage) {
        const { s1, s2 } = await stage.twoSites();
        const c = await stage.addNode({ peers: [s1, s2] });
        await stage.atRest();
        await c.ban(table);
        await stage.reaches(viewOf(table), { gpt0: 1 });
        await stage.settled();
        s1.cutRedis();
        await s1.clear(table, KEY);
        await stage.pass(1000);
        if (how === "reloads") await c.reload();
        if (how === "restarts") await c.restart();
        await stage.settled();
        await stage.pass(1000);
        s1.healRedis();
        await stage.sitesMet();
        await stage.stands(viewOf(table), {
          gpt0: 0,
          ...(table !== "bans" && { http_req_cnt: 0 }),
        });
      },
    })),
  ),
  ...BAN_TABLES.flatMap((table) =>
    (["clear", "set"] as const).flatMap((command) =>
      (["up", "cut"] as const).map((redis): Scenario => ({
        name: `a later change in ${table} moves with its node to a site that owes it a ${command}, Redis ${redis}`,
        haproxy: redis === "cut" && (table === "bans") === (command === "set") ? undefined : "none",
        async play(stage) {
          const { s1, s2, a } = await stage.twoSites();
          await a.ban(table);
          await stage.reaches(viewOf(table), { gpt0: 1 });
          await stage.settled();
          a.cut();
          await stage.connected();
          await (command === "clear" ? s1.clear(table, KEY) : s1.set(table, KEY, { gpt0: 2 }));
          await stage.reaches(viewOf(table), { gpt0: command === "clear" ? 0 : 2 });
          if (redis === "cut") s1.cutRedis();

          await a.reload([s2]);
          await stage.reaches(viewOf(table), { gpt0: command === "clear" ? 0 : 2 });
          await stage.settled();
          await stage.pass(1000);
          for (let requests = 0; requests < 4; requests++) await a.track(table, KEY);
          await a.track(table, KEY, 3);
          await stage.settled();

          a.heal();
          await a.reload([s1]);
          await stage.atRest();
          // The lesson dates the ban, so s1 needs no word from s2 to let it stand.
          await stage.reaches(viewOf(table), { gpt0: 3 });
          await stage.holds("the ban on A", () => a.read(viewOf(table), KEY, "gpt0"), 3, 1000);
          s1.healRedis();
          await stage.sitesMet();
          // A sum can outlast the count behind it, until the node next reports the key.
          await stage.pass(1000);
          await a.track(table, KEY);
          const count = table !== "bans" && { http_req_cnt: command === "clear" ? 6 : 7 };
          await stage.stands(viewOf(table), { gpt0: 3, ...count });
        },
      })),
    ),
  ),
  ...BAN_TABLES.map((table): Scenario => ({
    name: `a sidecar that joins after a clear of ${table} keeps a cut-off node from undoing it`,
    haproxy: table === "bans" ? "2.6" : "none",
    async play(stage) {
      const { stickd: s1, a } = await stage.fleet({ isSite: true });
      await a.ban(table);
      await stage.reaches(viewOf(table), { gpt0: 1 });
      a.cut();
      await s1.clear(table, KEY);
      await stage.reaches(viewOf(table), { gpt0: 0 });
      const s2 = await stage.addSidecar({ isSite: true });
      await stage.sitesMet();
      await a.reload([s2]);
      await stage.settled();
      await stage.stands(viewOf(table), { gpt0: 0, ...(table !== "bans" && { http_req_cnt: 0 }) });
    },
  })),
];
