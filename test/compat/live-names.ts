// The names that a build answers to and answers with, in a fleet that gives every field cause to show.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFile, writeFile } from "node:fs/promises";
import { connect } from "node:net";
import { join } from "node:path";
import { operatorOf } from "../admin/operator.js";
import { runProgram } from "../cli/run.js";
import { inSyncWith, peerLines, startSidecar } from "../e2e/sites.js";
import { spawnChild } from "../support/child.js";
import { startFleet, type Fleet } from "../support/fleet.js";
import { Haproxy } from "../support/haproxy.js";
import { HOST } from "../support/ports.js";
import { RedisServer } from "../support/redis.js";
import { CHECKOUT, mainOf } from "../support/release.js";
import type { Scope } from "../support/scope.js";
import type { Stickd } from "../support/stickd.js";

const TOKEN = "a-token-for-tests";
const STORE = "size 1k expire 10m store gpt0,http_req_cnt,http_req_rate(1m)";
const PAIR = `table hits.local type ip ${STORE}\ntable hits.clust type ip ${STORE}`;

const JSON_COMMANDS = [
  "show info",
  "show peers",
  "show table",
  "show table hits.clust",
  `show table hits.clust key ${HOST}`,
  "show table bans key 192.0.2.1",
  "top hits.clust",
  "export",
  "set table bans key 192.0.2.2 data.gpt0 1",
  "clear table bans key 192.0.2.2",
];

const SOCKET_COMMANDS = [
  "help",
  "show info",
  "show peers",
  "show table",
  "show table bans",
  "show table bans key 192.0.2.1",
  "show table bans key=192.0.2.1",
  ...["eq", "ne", "lt", "le", "gt", "ge"].map(
    (operator) => `show table bans data.gpt0 ${operator} 1`,
  ),
  "top hits.clust by http_req_cnt count 5",
  "set table bans key 192.0.2.2 data.gpt0 1 data.http_req_cnt 2 ttl 1m",
  "clear table bans key 192.0.2.2",
  "clear table bans",
  "forget peer lb3",
];

/** Each field by its path and type. Items go by their `type`, and an index or a period is `N`. */
function fieldsOf(value: unknown, path = ""): string[] {
  if (Array.isArray(value)) {
    const items = value.flatMap((item) => fieldsOf(item, `${path}[${item?.type ?? ""}]`));
    return path ? [`${path} array`, ...items] : items;
  }
  if (value === null) return [`${path} null`];
  if (typeof value !== "object") return [`${path} ${typeof value}`];
  return Object.entries(value).flatMap(([name, field]) =>
    fieldsOf(field, `${path}.${name.replace(/(?<=[[(])\d+/, "N")}`),
  );
}

function jsonNames(command: string, output: string): string[] {
  const value =
    command === "export"
      ? output
          .trim()
          .split("\n")
          .map((line) => JSON.parse(line))
      : JSON.parse(output);
  return fieldsOf(value).map((field) => `json ${command}: ${field}`);
}

/** lb1 is in sync, lb2 differs from it, lb3 and lb4 are gone, and there is a second site. */
async function startVariedFleet(scope: Scope, main: string) {
  const redis = await RedisServer.start(scope);
  const tokenFile = join(await scope.tempDir(), "token");
  await writeFile(tokenFile, TOKEN);
  const site = ["--redis", redis.url];
  const [fleet, far] = await Promise.all([
    startFleet(scope, {
      nodes: [{}, { tables: PAIR.replaceAll("(1m)", "(2m)") }, {}, {}],
      link: {},
      stickd: {
        main,
        args: [...site, "--api-token-file", tokenFile, "--metrics-top", "hits.clust"],
      },
      tables: `${PAIR}\ntable bans type ip ${STORE}`,
      rules: "http-request track-sc0 src table fleet/hits.local",
    }),
    startSidecar(scope, { name: "far", main, args: site }),
  ]);
  const { stickd } = fleet;
  const [lb1, , lb3, lb4] = fleet.nodes;
  const farNode = await Haproxy.create(scope, "remote");
  await farNode.start({ peers: peerLines(far), tables: PAIR });
  const peers = () => operatorOf(stickd).say("show peers");
  await fleet.each((node) => node.request());
  await scope.waitFor(peers, (text) => text.match(/^id=lb.*in_sync=true/gm)?.length === 4);
  await lb1.set("fleet/hits.local", HOST, { gpt0: 1 });
  await lb1.set("fleet/bans", "192.0.2.1", { gpt0: 1 });
  await scope.waitFor(() => lb3.value("fleet/bans", "192.0.2.1", "gpt0"), 1);
  await scope.waitFor(() => lb3.value("fleet/hits.clust", HOST, "gpt0"), 1);
  await Promise.all([lb3.kill(), lb4.kill()]);

  // One caller is refused, and another breaks the protocol under the name of lb4.
  for (const text of [
    "HAProxyS 2.1\nother\nlb9 1 0\n",
    "HAProxyS 2.1\nstickd\nlb4 1 0\n\xff\x00",
  ]) {
    await once(connect(stickd.ports.peer, HOST).end(text, "latin1").resume(), "close");
  }
  await scope.waitFor(() => inSyncWith(stickd), ["far"]);
  await scope.waitFor(peers, (text) => text.includes(`id=${farNode.name} status=REMOTE`));
  await scope.waitFor(async () =>
    (await operatorOf(stickd).json("show peers")).peers.some(
      (peer: object) => "lastHeartbeatAgeMs" in peer,
    ),
  );
  return { fleet, redis };
}

async function metricNames(stickd: Stickd): Promise<string[]> {
  const { body } = await stickd.get("/metrics");
  const types = [...body.matchAll(/^# TYPE (.*)/gm)].map(([, type]) => `metric ${type}`);
  const labels = [...body.matchAll(/^(\w+){(.*)}/gm)].flatMap(([, name, list]) =>
    [...list.matchAll(/(\w+)="(?:\\.|[^"\\])*"/g)].map(([, label]) => `label ${name} ${label}`),
  );
  return [...types, ...labels];
}

/** A route is there unless it is turned away as unknown. Names that nothing has keep it harmless. */
async function servedRoutes(root: string, stickd: Stickd): Promise<string[]> {
  const { paths } = JSON.parse(await readFile(join(root, "deploy/openapi.json"), "utf8"));
  const routes = Object.entries<object>(paths).flatMap(([path, methods]) =>
    Object.keys(methods).map((method) => [method.toUpperCase(), path]),
  );
  const names = [];
  for (const [method, path] of routes) {
    const url = `http://${HOST}:${stickd.ports.http}${path.replace(/{\w+}/g, "none")}`;
    const response = await fetch(url, { method, headers: { authorization: `Bearer ${TOKEN}` } });
    const { error } = JSON.parse(await response.text());
    if (response.ok || ["NOT_FOUND", "BAD_REQUEST"].includes(error.code))
      names.push(`route ${method} ${path}`);
  }
  for (const path of ["/metrics", "/healthz", "/readyz"]) {
    if ((await stickd.get(path)).status === 200) names.push(`route GET ${path}`);
  }
  return names;
}

async function watchNames(scope: Scope, { stickd, nodes }: Fleet): Promise<string[]> {
  let [json, text] = ["", ""];
  const args = [stickd.main, "watch", "hits.clust", "--json", "--data-dir", stickd.dataDir];
  const child = spawnChild(process.execPath, args, (more) => (json += more));
  scope.defer(() => child.kill());
  const command = "watch hits.clust data.http_req_cnt gt 0";
  const socket = connect(operatorOf(stickd).socketPath).on("data", (more) => (text += more));
  socket.write(`${command}\n`);
  await scope.waitFor(async () => {
    await nodes[0].request();
    return /^{.*\n/m.test(json) && /^(key=|error:)/m.test(text);
  });
  socket.destroy();
  await child.kill();
  const accepted = text.startsWith("error:") ? [] : [`socket ${command}`];
  return [...jsonNames("watch", /^{.*/m.exec(json)![0]), ...accepted];
}

export async function fleetNames(scope: Scope, root: string): Promise<string[]> {
  const { fleet, redis } = await startVariedFleet(scope, mainOf(root));
  const { stickd } = fleet;
  const { run, say } = operatorOf(stickd);
  const names = [...(await metricNames(stickd)), ...(await servedRoutes(root, stickd))];
  async function addJson(command: string, ...more: string[]) {
    const { exit, stdout } = await run(...command.split(" "), ...more, "--json");
    if (exit === 0) names.push(...jsonNames(command, stdout));
    return stdout;
  }

  const file = join(await scope.tempDir(), "export");
  for (const command of JSON_COMMANDS) {
    const output = await addJson(command);
    if (command === "export") await writeFile(file, output);
  }
  names.push(...(await watchNames(scope, fleet)));
  await addJson("import", file);
  await addJson("forget peer lb4");
  for (const command of SOCKET_COMMANDS) {
    if (!(await say(command)).startsWith("error:")) names.push(`socket ${command}`);
  }
  await redis.kill();
  await scope.waitFor(() => stickd.logs.some(({ code }) => code === "REDIS_DOWN"));
  await addJson("show peers");
  return names;
}

/** Of the commands that need no running stickd. */
export async function offlineNames(scope: Scope, root: string): Promise<string[]> {
  const dir = await scope.tempDir();
  const outputOf = async (input: string, ...words: string[]) => {
    await writeFile(join(dir, "input"), input);
    return (await runProgram(process.execPath, [mainOf(root), ...words, "input", "--json"], dir))
      .stdout;
  };
  const config = `peers fleet\npeer lb1 ${HOST}:1024\npeer stickd ${HOST}:1025
    table hits.local type ip size 1k expire 1m store conn_rate(1s)
    table hits.clust type ip size 1k expire 1m store conn_rate(2s)\n`;
  const wire = await readFile(join(CHECKOUT, "fixtures/wire/haproxy-3.2.json"), "utf8");
  const { live, lesson } = JSON.parse(wire);
  const hello = Buffer.from("HAProxyS 2.1\nstickd\nlb1 42 1\n").toString("hex");
  // A request, partial, confirm, an acknowledgement, a switch, an unknown kind, an error, and a cut.
  const others = "0000 0002 0003 0a8405010000002a 0a830101 0b00 0100 0a85".replaceAll(" ", "");
  return [
    ...jsonNames("check", await outputOf(config, "check", "-L", "lb1", "-f")),
    ...jsonNames("decode", await outputOf(hello + live + lesson + others, "decode")),
  ];
}

/** Those of the candidates that `serve` knows. It warns of any other, even if that is empty. */
export async function variableNames(
  scope: Scope,
  root: string,
  candidates: string[],
): Promise<string[]> {
  const env = Object.fromEntries([...candidates, "STICKD_NO_SUCH"].map((name) => [name, ""]));
  const stickd = await startSidecar(scope, { main: mainOf(root), env });
  await stickd.stop();
  const unknown = stickd.logs
    .filter(({ code }) => code === "UNKNOWN_VARIABLE")
    .map(({ variable }) => String(variable).split(" ")[0]);
  assert(unknown.includes("STICKD_NO_SUCH"), "an unknown variable drew no warning");
  return candidates.filter((name) => !unknown.includes(name)).map((name) => `variable ${name}`);
}
