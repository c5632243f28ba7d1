// The page in Chromium, on one fleet of real HAProxy nodes. The last tests take that fleet apart.
import { writeFile } from "node:fs/promises";
import type { Browser, BrowserContextOptions } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import type { TableDefinition } from "../../src/protocol/definition.js";
import { client, TOKEN, tokenFile } from "../admin/api/client.js";
import { seedHistory } from "../history/seed.js";
import { startBrowser } from "../support/browser.js";
import { createFleet, HOST, type Fleet } from "../support/index.js";
import { Scope } from "../support/scope.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import { checkServed } from "./served.js";
import { Tab } from "./tab.js";

const READ_TOKEN = "only-for-reading";
const [HEAVY, LIGHT, PAST] = ["127.0.0.66", "127.0.0.7", "192.0.2.9"];
const MINUTE_MS = 60_000;
const BURST_MS = Math.floor(Date.now() / MINUTE_MS - 20) * MINUTE_MS;

const TABLES = `
  table rate.local type ip size 1k expire 1h store http_req_rate(10m),http_req_cnt
  table rate.clust type ip size 3k expire 1h store http_req_rate(10m),http_req_cnt
  table bans type ip size 1k expire 1h store gpt0
  table users.local type string len 64 size 1k expire 1h store http_req_cnt,gpt0
  table users.clust type string len 64 size 3k expire 1h store http_req_cnt,gpt0
  table sticky type ip size 1k expire 1h store server_id,server_key
  table stickd.stats type string len 64 size 1k expire 1h store gpt0`;
const SECTIONS = "backend own\n  stick-table type ip size 1k expire 1h store gpc1 peers fleet";
const RULES = `
  http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
  http-request deny if { url_param(user),url_dec,table_gpt0(fleet/users.clust) gt 0 }
  http-request track-sc0 src table fleet/rate.local
  http-request track-sc1 url_param(user),url_dec table fleet/users.local`;

const scope = new Scope();
let fleet: Fleet;
let browser: Browser;
let readTokenFile: string;

const address = () => `${HOST}:${fleet.stickd.ports.http}`;
const open = (hash = "", options?: BrowserContextOptions) =>
  Tab.open(scope, browser, `http://${address()}/${hash}`, options);
const statuses = (options: { from?: string; path?: string }) =>
  fleet.each(async (node) => (await node.request(options)).status);

async function finish(tab: Tab): Promise<void> {
  await tab.expectClean(TOKEN, READ_TOKEN);
  await tab.page.close();
}

async function startNodes(): Promise<void> {
  readTokenFile = await tokenFile(scope, READ_TOKEN);
  const tokens = [
    "--api-token-file",
    await tokenFile(scope),
    "--api-read-token-file",
    readTokenFile,
  ];
  const stickd = { args: [...tokens, "--metrics-top", "rate.clust"] };
  fleet = await createFleet(scope, {
    nodes: 3,
    tables: TABLES,
    rules: RULES,
    sections: SECTIONS,
    stickd,
  });
  // A quiet minute, a burst, and then nothing until now.
  await seedHistory(
    fleet.stickd.dataDir,
    { fromMs: BURST_MS - MINUTE_MS, toMs: BURST_MS + MINUTE_MS },
    {
      table: { name: "/rate", keyType: "ip", keySize: 4 },
      field: "http_req_rate",
      periodMs: 10 * MINUTE_MS,
      peaks: (timeMs) => ({ [PAST]: timeMs === BURST_MS ? 900 : 3, "192.0.2.10": 2 }),
    },
  );
  await fleet.start();
  await fleet.each((node, index) => node.send(10 * (index + 1), { from: HEAVY }));
  await fleet.nodes[0].send(2, { from: LIGHT });
}

// Long enough to fetch the browser on first use.
beforeAll(async () => {
  [browser] = await Promise.all([startBrowser(scope), startNodes()]);
}, 600_000);
afterAll(() => scope.close());

test.concurrent("it is served with a strict policy, and the API has what it needs", async () => {
  await checkServed(address());
  const call = client(fleet.stickd.ports.http);
  expect((await call("GET", "/v1/access")).body).toEqual({ access: "write" });
  const top = await scope.waitFor(
    async () => (await call("GET", "/v1/tables/rate.clust/top?limit=1&field=http_req_cnt")).body,
    ({ entries }) => entries[0].data.http_req_cnt >= 60,
  );
  expect(top).toMatchObject({ field: "http_req_cnt", entries: [{ key: HEAVY }] });
  expect((await call("GET", "/v1/tables/rate.clust/top?field=gpc0")).code).toBe("BAD_REQUEST");
  expect((await call("GET", "/v1/key")).code).toBe("BAD_REQUEST");
  expect((await fleet.stickd.get("/metrics")).body).toContain(HEAVY);
  expect((await fleet.stickd.get("/metrics?top=0")).body).not.toContain(HEAVY);
});

test.concurrent("a heavy client is found, banned on every node and unblocked", async () => {
  const tab = await open();
  const { page } = tab;
  await tab.signIn(TOKEN);
  await page.getByRole("link", { name: "/rate.clust" }).click();
  const heaviest = tab.region("Heaviest keys").getByRole("listitem");
  await tab.shows(heaviest, `${HEAVY} 60`);
  await heaviest.first().getByRole("link").click();
  await tab.shows(tab.region("/rate.clust"), /fleet 60 60 .* lb3 30 30 50% .* lb2 20 .* lb1 10 /);

  await tab.button("Ban…").click();
  await tab.shows(page.getByRole("dialog"), "sets gpt0 to 1 in /bans on every node, for 10 min");
  await page.keyboard.press("Escape");
  // The focus is back on the button.
  await page.keyboard.press("Enter");
  await page.getByLabel("Duration").selectOption("1 min");
  await page.getByLabel("Reason").fill("<b>scraping</b> & more");
  expect(await fleet.values("fleet/bans", HEAVY, "gpt0")).toEqual(fleet.all(undefined));
  await tab.button("Confirm ban").click();
  await tab.shows(page.getByRole("status"), "for 1 min. Every node has it. Applied: lb1, lb2, lb3");
  expect(await statuses({ from: HEAVY })).toEqual(fleet.all(403));
  await tab.shows(tab.region("/bans"), "by an operator. Reason: <b>scraping</b> & more");

  await page.getByRole("link", { name: "Fleet" }).click();
  const changes = tab.region("Latest changes");
  await tab.shows(changes, `Set ${HEAVY} in /bans to gpt0=1 for 1 min <b>scraping</b> & more`);
  await changes.getByRole("link", { name: HEAVY }).click();
  await tab.button("Unblock…").click();
  await page.getByLabel("Clear from").selectOption("/bans");
  await tab.button("Confirm unblock").click();
  await tab.shows(page.getByRole("status"), "Cleared from /bans. Every node has it.");
  expect(await statuses({ from: HEAVY })).toEqual(fleet.all(200));
  await finish(tab);
});

test.concurrent("strange keys stay text, and can be opened, banned and unblocked", async () => {
  const markup = '<img/src/onerror="alert(1)">';
  const sent = {
    [markup.replace("=", "\\=")]: encodeURIComponent(markup),
    ".": ".",
    "a/b?c#d&e+%": "a%2Fb%3Fc%23d%26e%2B%25",
    "\\e[1m\\xFF\\\\\\ ": "%1B%5B1m%FF%5C%20",
    "..": "..",
  };
  for (const user of Object.values(sent)) await fleet.nodes[0].request({ path: `/?user=${user}` });
  const tab = await open("#/table?name=fleet/users.clust");
  const { page } = tab;
  await tab.signIn(TOKEN);
  for (const key of Object.keys(sent)) {
    await page.getByRole("link", { name: key.trim(), exact: true }).click();
    await tab.shows(tab.region("/users.clust"), " lb1 ");
    expect(await page.getByRole("heading", { level: 1 }).textContent()).toBe(key);
    expect(await page.locator("main img").count()).toBe(0);
    await page.goBack();
  }
  for (const key of Object.keys(sent).slice(-2)) {
    await tab.search(` ${key} `);
    await tab.shows(page.getByRole("heading", { level: 1 }), key.trim());
    await tab.shows(tab.region("/users.clust"), " lb1 ");
  }
  await tab.button("Ban…").click();
  await tab.button("Confirm ban").click();
  await tab.shows(page.getByRole("status"), "Every node has it");
  expect(await statuses({ path: "/?user=.." })).toEqual(fleet.all(403));
  await tab.button("Unblock…").click();
  await tab.button("Confirm unblock").click();
  await tab.shows(page.getByRole("main"), "No table holds this key");
  await scope.waitFor(() => statuses({ path: "/?user=.." }), fleet.all(200));
  await finish(tab);
});

test.concurrent("no token shows no key, and the read token allows no change", async () => {
  const tab = await open("", { viewport: { width: 360, height: 700 }, colorScheme: "dark" });
  const { page } = tab;
  const main = page.getByRole("main");
  await tab.shows(main, /The metrics show .* lb1 .* lb3 .* \/rate.clust .* --api-read-token-file/);
  expect(await page.evaluate("document.documentElement.scrollWidth")).toBe(360);
  await page.getByRole("link", { name: "/rate.clust" }).click();
  await tab.shows(main, "cluster table");
  expect(await page.content()).not.toContain(HEAVY);
  await tab.search(LIGHT);
  await tab.shows(main, "Keys are shown only with a token");
  expect(tab.requests.filter((request) => request.url().includes("/v1"))).toEqual([]);

  await tab.enterToken("a-guess");
  await tab.shows(page.getByRole("alert"), "not one of this stickd's tokens");
  await tab.signIn(READ_TOKEN);
  await page.reload();
  await tab.shows(main, /This token only reads.* lb1 2 /);
  expect(await tab.button("Ban…").count()).toBe(0);
  await tab.search("10.0.0.0/8");
  await tab.shows(main, "a range needs a rule with ipmask");
  await tab.button("Forget token").click();
  await page.reload();
  await tab.shows(page.getByRole("banner"), "Metrics only");
  await finish(tab);
});

test.concurrent("a shared link tries a limit on the history, whose gaps are gaps", async () => {
  const hash = "#/table?name=/rate.clust&field=http_req_rate&since=6h";
  const tab = await open(`${hash}&limit=500`, { timezoneId: "UTC" });
  const { page } = tab;
  await tab.signIn(READ_TOKEN);
  const history = tab.region("History");
  const burst = new Date(BURST_MS).toISOString().slice(11, 16);
  await tab.shows(history, new RegExp(`500 would have hit 1 key, in the minute .*?${burst}`));

  const chart = page.getByRole("application");
  await chart.press("PageUp");
  await tab.shows(history, "nothing was recorded");
  await scope.waitFor(async () => {
    await chart.press("ArrowLeft");
    return (await history.innerText()).replace(/\s+/g, " ").includes("max 900");
  });
  await chart.press("Enter");
  await tab.shows(tab.region("Heaviest then"), `${burst} ${PAST} 900`);

  await page.getByLabel("Try a limit").fill("1000");
  await tab.shows(history, "A limit of 1,000 would have hit no key");
  expect(new URL(page.url()).hash).toBe(`${hash}&limit=1000`);

  await page.getByLabel("Try a limit").fill(String(2 ** 32));
  await tab.shows(history, /A limit is a whole number, up to 4,294,967,295.* Active keys/);
  expect(await history.innerText()).not.toContain("Stale");
  await finish(tab);
});

test.concurrent("a table with nothing to rank says why", async () => {
  const tab = await open();
  await tab.signIn(READ_TOKEN);
  const main = tab.page.getByRole("main");
  const visit = (name: string) => tab.page.goto(`http://${address()}/#/table?name=${name}`);
  await visit("stickd.stats");
  await tab.shows(main, /stickd.stats ignored table.* stickd holds none of its keys\.$/);
  await visit("sticky");
  await tab.shows(main, /shared table.* It has no number to rank keys by/);
  await visit("backend:own");
  await tab.shows(main, /own shared table.* No key has a gpc1 above 0/);
  await finish(tab);
});

/** A further node, until the test ends. */
async function visitingNode(definition: TableDefinition): Promise<ScriptedPeer> {
  const options = { name: "lb9", tables: [definition] };
  const peer = await ScriptedPeer.connect(scope, fleet.stickd.ports.peer, options);
  onTestFinished(async () => {
    peer.close();
    const forget = () => client(fleet.stickd.ports.http)("DELETE", "/v1/peers/lb9");
    await scope.waitFor(
      async () => (await forget()).status,
      (status) => status === 200 || status === 404,
    );
  });
  return peer;
}

test("a table is shown by the period that its nodes have now", async () => {
  for (const [periodMs, count] of [
    [600_000, 5],
    [900_000, 33],
  ]) {
    const peer = await visitingNode(table("/moved.local", "ip", 4, `http_req_rate(${periodMs})`));
    await peer.send("/moved.local", 1, ({ values }) => (values[1] = count));
    await peer.allAcked();
  }
  const tab = await open("#/table?name=/moved.local");
  await tab.signIn(READ_TOKEN);
  await tab.shows(tab.region("History"), "http_req_rate over 15 min");
  await tab.shows(tab.region("Heaviest keys"), "0.0.0.0 33");
  await finish(tab);
});

/** Too large to rank. Key 9 is the heaviest, at 77. */
async function largeTable(definition: TableDefinition, keyOf?: (index: number) => string) {
  const peer = await visitingNode(definition);
  await peer.send(definition.name, 25_000, (entry, index) => {
    entry.values[1] = index === 9 ? 77 : 1;
    if (!keyOf) return;
    entry.keyBytes = Buffer.from(keyOf(index));
    entry.keyLength = entry.keyBytes.length;
  });
  await peer.allAcked();
}

test("a key that the history has cut is never offered for a ban", async () => {
  const keyOf = (index: number) => `${"x".repeat(130)}${index}`;
  await largeTable(table("/long.local", "string", 201, "http_req_rate(600000)"), keyOf);
  const tab = await open("#/table?name=/long.local");
  await tab.signIn(READ_TOKEN);
  await tab.shows(tab.region("Heaviest keys").getByRole("link").first(), keyOf(9));

  const chart = tab.page.getByRole("application");
  // The minute may have turned since the keys were sent.
  await chart.press("End");
  await scope.waitFor(async () => {
    if ((await tab.region("History").innerText()).includes("max 77")) return true;
    await chart.press("ArrowLeft");
    return false;
  });
  await chart.press("Enter");
  await tab.shows(tab.region("Heaviest then"), /x\.\.\.\w{8} 77/);
  expect(await tab.region("Heaviest then").getByRole("link").count()).toBe(0);
  await finish(tab);
});

test("a chosen minute keeps up while it lasts, and the cursor stays on it", async () => {
  const tab = await open("#/table?name=/rate.clust");
  const { page } = tab;
  // The minute must end on cue, so stickd's answers are given a time of their own.
  const answer = { peak: 5, toMs: BURST_MS + 1000 };
  await page.route(/\/history\?/, (route) => {
    const { peak, toMs } = answer;
    const [time, from, to] = [BURST_MS, toMs - 5 * MINUTE_MS, toMs].map((timeMs) =>
      new Date(timeMs).toISOString(),
    );
    const figures = { keys: 1, p50: peak, p90: peak, p99: peak, max: peak };
    const buckets = [{ time, ...figures, top: [{ key: PAST, value: peak }] }];
    return route.fulfill({
      json: { field: "http_req_rate", stepMs: MINUTE_MS, from, to, buckets },
    });
  });
  await tab.signIn(READ_TOKEN);
  const chart = page.getByRole("application");
  await chart.press("End");
  await chart.press("Enter");
  await tab.shows(tab.region("Heaviest then"), `${PAST} 5`);
  Object.assign(answer, { peak: 8, toMs: BURST_MS + MINUTE_MS + 1000 });
  // Another limit is asked about at once.
  await page.evaluate("location.hash += '&limit=1'");
  await tab.shows(tab.region("Heaviest then"), `${PAST} 8`);
  await tab.shows(tab.region("History"), /:\d\d max 8 /);
  await finish(tab);
});

test("a large table is not ranked, and a hidden tab asks nothing", async () => {
  await largeTable(table("/many.local", "ip", 4, "http_req_rate(600000)"));
  const tab = await open("#/table?name=/many.local");
  const { page, requests } = tab;
  await page.clock.install();
  await tab.signIn(READ_TOKEN);
  await tab.shows(tab.region("Heaviest keys"), "0.0.0.9 77");
  expect(requests.filter((request) => request.url().includes("/top"))).toEqual([]);
  // As after two quiet minutes, in which the rates have not faded to 0.
  await page.route(/since=1m/, (route) => route.fulfill({ json: { buckets: [] } }));
  await tab.shows(tab.region("Heaviest keys"), "No key was active in this minute or the last.");

  const setHidden = (value: boolean) =>
    page.evaluate(`Object.defineProperty(document, "hidden", { value: ${value}, configurable: true });
      document.dispatchEvent(new Event("visibilitychange"));
      window.asked ??= 0;`);
  await setHidden(true);
  await page.evaluate("{ const own = fetch; fetch = (...all) => (asked++, own(...all)); } 0");
  await page.clock.runFor(5 * MINUTE_MS);
  expect(await page.evaluate("asked")).toBe(0);
  await setHidden(false);
  await scope.waitFor(() => page.evaluate("asked"));
  await finish(tab);
});

test("it tells of a lost node, a lost stickd and a token that was replaced", async () => {
  const [tab, other] = await Promise.all([open(), open()]);
  const { page } = tab;
  const verdict = tab.region("Verdict");
  await tab.signIn(TOKEN);
  await tab.shows(verdict, "The fleet is well: 3 of 3 nodes in sync");
  await fleet.nodes[1].kill();
  await tab.shows(verdict, /1 problem.* lb2 has been away .* Fix: see that its HAProxy runs/);
  await tab.shows(tab.region("Nodes"), /^Nodes lb2 away .* lb1 in sync/);
  await other.shows(other.region("Verdict"), "not connected: lb2");
  await other.signIn(READ_TOKEN);

  await tab.search(LIGHT);
  await tab.button("Ban…").click();
  await tab.button("Confirm ban").click();
  await tab.shows(page.getByRole("status"), /2 of 3 nodes confirmed it.* Pending: lb2/);

  await fleet.stickd.kill();
  await tab.button("Unblock…").click();
  await tab.button("Confirm unblock").click();
  await tab.shows(page.getByRole("alert"), "may or may not have been made");
  await tab.button("Cancel").click();
  await tab.shows(verdict, /^No verdict: stickd does not answer/);
  await tab.shows(tab.region("/rate.clust"), /Stale: as of .* lb1 2 /);

  await writeFile(readTokenFile, "another-one");
  await fleet.stickd.start();
  await tab.shows(page.getByRole("main"), /^The fleet (?!.*Stale)/);
  await other.shows(other.page.getByRole("alert"), "no longer takes that token");
  await Promise.all([tab, other].map(finish));
});
