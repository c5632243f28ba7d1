// `npm run demo`: stickd and three HAProxy nodes on loopback hold one limit between them,
// and keep it and a ban when all four are killed.
// With `--keep` they stay up until Ctrl-C, with traffic to look at on the page.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { killAll } from "../../test/support/crash.js";
import { createFleet, type Fleet } from "../../test/support/fleet.js";
import type { Haproxy } from "../../test/support/haproxy.js";
import { HOST } from "../../test/support/ports.js";
import { Scope } from "../../test/support/scope.js";
import { keepVisiting, seedYesterday, VISITOR_RULES, VISITOR_TABLES } from "./visitors.js";

const USAGE = "usage: npm run demo [-- --keep]";
const LIMIT = 100;
const ROUNDS = 6;
/** What each node takes in one round. No node comes near the limit by itself. */
const REQUESTS = [5, 8, 12];

const BANNED = "127.0.0.2";
/** Easy to type, for a fleet on loopback that holds nothing. */
const TOKEN = "demo";

const TABLES = `table rate.local type ip size 100k expire 2m store http_req_rate(1m)
  table rate.clust type ip size 300k expire 2m store http_req_rate(1m)
  table bans       type ip size 100k expire 10m store gpt0`;
const RULES = `http-request deny if { src,table_gpt0(fleet/bans) gt 0 }
  http-request deny deny_status 429 if { src,table_http_req_rate(fleet/rate.clust) ge ${LIMIT} }
  http-request track-sc0 src table fleet/rate.local`;

const sum = (numbers: number[]): number => numbers.reduce((a, b) => a + b, 0);

function printRow(first: string, nodes: string[], passed: string, denied: string): void {
  const cells = nodes.map((cell) => cell.padStart(17)).join("");
  console.log(
    `  ${first.padStart(5)}${cells}${passed.padStart(10)}${denied.padStart(8)}`.trimEnd(),
  );
}

const sideBySide = (local: unknown, cluster: unknown): string =>
  `${String(local)} ${String(cluster).padStart(7)}`;

async function readRates(fleet: Fleet): Promise<Record<"local" | "cluster", number[]>> {
  const read = async (table: string): Promise<number[]> =>
    (await fleet.values(table, HOST, "http_req_rate")).map((rate) => Number(rate ?? 0));
  return { local: await read("fleet/rate.local"), cluster: await read("fleet/rate.clust") };
}

async function sendTraffic(scope: Scope, fleet: Fleet): Promise<void> {
  const names = fleet.nodes.map((node) => node.name);
  const columns = fleet.nodes.map(() => sideBySide("local", "cluster"));
  printRow("", names, "", "");
  printRow("round", columns, "passed", "denied");

  let passed = 0;
  let denied = 0;
  for (let round = 1; round <= ROUNDS; round++) {
    const responses = await fleet.each((node, index) => node.send(REQUESTS[index]));
    passed += sum(responses.map((statuses) => statuses[200] ?? 0));
    denied += sum(responses.map((statuses) => statuses[429] ?? 0));
    const { local, cluster } = await scope.waitFor(
      () => readRates(fleet),
      (rates) => rates.cluster.every((rate) => rate === sum(rates.local)),
    );
    const cells = local.map((rate, index) => sideBySide(rate, cluster[index]));
    printRow(String(round), cells, String(passed), String(denied));
  }
  if (denied === 0) throw new Error(`The limit did not take hold.\n${scope.logs()}`);
  console.log(`
${passed} of ${passed + denied} requests passed a limit of ${LIMIT}, which no node would have reached alone.
Each local table holds the node's own count, and each cluster table the sum from stickd.`);
}

/** Waits until every node refuses both clients, and prints what the nodes hold and answer. */
async function showRefusals(scope: Scope, fleet: Fleet, when: string): Promise<void> {
  // Tables first: a request that passed would count.
  const { local, cluster } = await scope.waitFor(
    () => readRates(fleet),
    (rates) => rates.cluster.every((rate) => rate >= LIMIT && rate === sum(rates.local)),
  );
  const [ban] = await scope.waitFor(
    () => fleet.each((node) => node.entry("fleet/bans", BANNED)),
    (entries) => entries.every(Boolean),
  );
  const answers = async (from: string, status: number): Promise<string> => {
    const statuses = await fleet.each(async (node) => (await node.request({ from })).status);
    if (statuses.every((each) => each === status)) return statuses.join(" ");
    throw new Error(`${from} got ${statuses.join(" ")}, not ${status}.\n${scope.logs()}`);
  };
  const leftS = (Number(ban?.expireMs) / 1000).toFixed(1);
  console.log(`  ${when.padEnd(8)}${HOST} gets ${await answers(HOST, 429)}, at a rate of ${local.join(" + ")} = ${cluster[0]}
          ${BANNED} gets ${await answers(BANNED, 403)}, for another ${leftS} s`);
}

async function crash(scope: Scope, fleet: Fleet): Promise<void> {
  console.log(`
Now ${fleet.nodes[0].name} bans a second client. Then stickd and all the nodes get SIGKILL, and start again.
`);
  await fleet.nodes[0].set("fleet/bans", BANNED, { gpt0: 1 });
  await showRefusals(scope, fleet, "before");
  await killAll(scope, fleet);
  await fleet.start();
  await showRefusals(scope, fleet, "after");
  console.log(
    "\nThe nodes came back empty, and stickd gave them the limit and the ban from its disk.",
  );
}

function printCommands({ nodes, stickd }: Fleet): void {
  const url = (node: Haproxy): string => `http://${HOST}:${node.ports.http}/`;
  const ask = (node: Haproxy, command: string): string =>
    `echo "${command}" | curl -s telnet://${HOST}:${node.ports.runtime}`;
  console.log(`
Still running. Try these in another terminal, and press Ctrl-C here to stop.

  # Every node answers 429 until the rate decays, which begins after a minute.
  curl -i ${nodes.map(url).join(" ")}

  # One node's own count, the fleet's, and its connection to stickd.
  ${ask(nodes[0], "show table fleet/rate.local")}
  ${ask(nodes[0], "show table fleet/rate.clust")}
  ${ask(nodes[0], "show peers")}

  # Give another client a rate on one node, and read it on another.
  ${ask(nodes[1], "set table fleet/rate.local key 192.0.2.1 data.http_req_rate 42")}
  ${ask(nodes[2], "show table fleet/rate.clust")}

  # stickd's health, and a node's whole configuration.
  curl http://${HOST}:${stickd.ports.http}/readyz
  cat ${nodes[0].configFile}

Made-up visitors keep coming, and one is a scraper. Find it and ban it on the page:

  http://${HOST}:${stickd.ports.http}/    with the token: ${TOKEN}

The page's history from before this run is made up too.`);
}

async function startDemoFleet(scope: Scope, keep: boolean): Promise<Fleet> {
  const fleet = await createFleet(scope, {
    nodes: REQUESTS.length,
    tables: keep ? `${TABLES}\n${VISITOR_TABLES}` : TABLES,
    rules: keep ? `${VISITOR_RULES}\n${RULES}` : RULES,
  });
  if (keep) {
    const tokenFile = join(await scope.tempDir(), "token");
    await writeFile(tokenFile, TOKEN);
    fleet.stickd.args = ["--api-token-file", tokenFile];
    await seedYesterday(fleet.stickd.dataDir);
  }
  await fleet.start();
  return fleet;
}

async function demo(scope: Scope, keep: boolean): Promise<void> {
  console.log("Starting stickd and three HAProxy nodes on loopback.");
  const fleet = await startDemoFleet(scope, keep);
  console.log(`
Each node runs HAProxy ${fleet.nodes[0].source.branch} with these tables and rules:

  ${TABLES}
  ${RULES}

One client sends ${sum(REQUESTS)} requests a round, spread over the nodes.
`);
  await sendTraffic(scope, fleet);
  await crash(scope, fleet);
  if (!keep) return;
  keepVisiting(scope, fleet);
  printCommands(fleet);
}

function parseKeep(): boolean {
  try {
    return parseArgs({ options: { keep: { type: "boolean" } } }).values.keep ?? false;
  } catch (error) {
    console.error(`${(error as Error).message}\n${USAGE}`);
    return process.exit(2);
  }
}

const keep = parseKeep();
const scope = new Scope();
const interrupted = new Promise<void>((resolve) => {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => resolve());
});
try {
  await Promise.race([demo(scope, keep), interrupted]);
  if (keep) await interrupted;
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
} finally {
  await scope.close();
  console.log("\nStopped everything and removed its files.");
}
