// The recipes of docs/recipes.md that are judged by more than one request's status: by open
// connections, bytes, TLS sessions and dates.
import { constants } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer as createHttpServer, get } from "node:http";
import { connect, createServer, type AddressInfo, type Server, type Socket } from "node:net";
import * as tls from "node:tls";
import { expect } from "vitest";
import { Authority } from "../support/certificates.js";
import { commands, sections } from "../support/docs.js";
import type { FleetOptions } from "../support/fleet.js";
import { freePort, HOST, test, type Haproxy, type Scope } from "../support/index.js";
import { Reader, recipe } from "./reader.js";

const CHECK = ["check", "-f", "haproxy.cfg"];
const OTHER_CLIENT = "127.0.0.2";
const MB = 2 ** 20;

async function listen(scope: Scope, server: Server, port = 0): Promise<number> {
  server.on("connection", (socket: Socket) => socket.on("error", () => {}));
  await once(server.listen(port, HOST), "listening");
  scope.defer(() => void server.close());
  return (server.address() as AddressInfo).port;
}

/**
 * Checks a recipe and starts it, with the test's own servers at these ports. `portOf` gives where a
 * node has the recipe's `listen` section.
 */
async function start(
  scope: Scope,
  heading: string,
  nodes: FleetOptions["nodes"],
  servers: Record<string, number> = {},
) {
  const { text, file } = recipe(heading);
  const reader = await Reader.create(scope, file, { nodes });
  const { fleet } = reader;
  const own = [...sections(file)].filter(([name]) => name.startsWith("listen ")).flat(2);
  const ports = await fleet.each(() => freePort());
  for (const [index, { config }] of fleet.nodes.entries()) {
    config.sections = [config.sections, ...own]
      .join("\n")
      .replace(/^bind .*/m, `bind ${HOST}:${ports[index]}`)
      .replace(/(?<=^server (\S+) )\S+/gm, (address, name: string) =>
        name in servers ? `${HOST}:${servers[name]}` : address,
      );
  }
  await Promise.all([reader.command(CHECK), fleet.start()]);
  await fleet.inSync();
  return { text, reader, fleet, portOf: (node: Haproxy) => ports[fleet.nodes.indexOf(node)] };
}

/** What the other end says first, or "" if it hangs up. */
function greeting(socket: Socket): Promise<string> {
  return new Promise((resolve) => {
    socket.on("error", () => {}).once("close", () => resolve(""));
    socket.once("data", (data) => resolve(String(data)));
  });
}

test.concurrent("connection cap", async ({ scope }) => {
  const { fleet } = await start(scope, "Connection cap", ["3.2", "3.4"]);
  const [first, second] = fleet.nodes;
  const held: Socket[] = [];
  scope.defer(() => held.forEach((socket) => socket.destroy()));
  /** Tries that many connections, and gives how many were served. Those stay open. */
  async function open({ ports }: Haproxy, count: number, localAddress = HOST) {
    const before = held.length;
    for (let tried = 0; tried < count; tried++) {
      const socket = connect({ host: HOST, port: ports.http, localAddress });
      socket.write("GET / HTTP/1.1\r\nhost: test\r\n\r\n");
      if ((await greeting(socket)).startsWith("HTTP/1.1 200")) held.push(socket);
    }
    return held.length - before;
  }
  const sumIs = (sum: number) =>
    scope.waitFor(() => fleet.values("fleet/conns.clust", HOST, "conn_cur"), [sum, sum]);

  expect([await open(first, 6), await open(second, 4)]).toEqual([6, 4]);
  await sumIs(10);
  expect([await open(first, 1), await open(second, 1)]).toEqual([0, 0]);
  expect(await open(first, 1, OTHER_CLIENT)).toBe(1);

  held[0].destroy();
  await sumIs(9);
  expect(await open(second, 1)).toBe(1);
  await sumIs(10);

  // A node that dies takes its connections with it.
  await first.kill();
  await scope.waitFor(() => second.value("fleet/conns.clust", HOST, "conn_cur"), 5);
  await fleet.stickd.kill();
  expect(await open(second, 7)).toBe(5);
});

test.concurrent("bandwidth limit", async ({ scope }) => {
  const chunk = Buffer.alloc(64 * 1024);
  const endless = createHttpServer((_, response) => {
    response.on("drain", () => response.write(chunk)).write(chunk);
  });
  const port = await listen(scope, endless);
  const servers = { app1: port, app2: port };
  const { fleet } = await start(scope, "Bandwidth limit", ["3.0", "3.2", "3.4"], servers);
  const received = { [HOST]: 0, [OTHER_CLIENT]: 0 };
  function download({ ports }: Haproxy, from: keyof typeof received) {
    const request = get({ host: HOST, port: ports.http, localAddress: from, agent: false });
    request.on("error", () => {});
    request.on("response", (body) =>
      body.on("data", (data: Buffer) => (received[from] += data.length)),
    );
    scope.defer(() => request.destroy());
  }
  /** What the client of all nodes gets for each byte of the client of one, who is the clock. */
  async function ratioOver(bytes: number) {
    const before = { ...received };
    const since = (client: keyof typeof received) => received[client] - before[client];
    await scope.waitFor(() => since(OTHER_CLIENT) >= bytes);
    return since(HOST) / since(OTHER_CLIENT);
  }

  for (const node of fleet.nodes) download(node, HOST);
  download(fleet.nodes[0], OTHER_CLIENT);
  // At first each node allows a burst.
  await ratioOver(2 * MB);
  const shared = await ratioOver(4 * MB);
  expect(shared).toBeGreaterThan(0.5);
  expect(shared).toBeLessThan(1.8);

  await fleet.stickd.kill();
  await ratioOver(MB);
  const apart = await ratioOver(2 * MB);
  expect(apart).toBeGreaterThan(2);
  expect(apart).toBeLessThan(4);
});

test.concurrent("TLS session IDs", async ({ scope }) => {
  const pem = await readFile((await (await Authority.create(scope)).issue("app")).pemFile);
  const servers: Record<string, number> = {};
  for (const name of ["tls1", "tls2"]) {
    const cache = new Map<string, Buffer>();
    const options = { key: pem, cert: pem, secureOptions: constants.SSL_OP_NO_TICKET };
    const server = tls.createServer(options, (socket) => socket.on("error", () => {}).end(name));
    server.on("newSession", (id, session, done) => {
      cache.set(id.toString("hex"), session);
      done();
    });
    server.on("resumeSession", (id, done) => done(null, cache.get(id.toString("hex")) ?? null));
    servers[name] = await listen(scope, server);
  }
  const { fleet, portOf } = await start(scope, "TLS session IDs", ["2.6", "3.4"], servers);
  async function visit(node: Haproxy, earlier?: Buffer) {
    const options = { maxVersion: "TLSv1.2", rejectUnauthorized: false, session: earlier } as const;
    const socket = tls.connect(portOf(node), HOST, options);
    await once(socket, "secureConnect");
    const [session, resumed] = [socket.getSession(), socket.isSessionReused()];
    return { session, resumed, server: await greeting(socket) };
  }

  const visits = [];
  for (const node of fleet.nodes) visits.push(await visit(node), await visit(node));
  expect(visits.map(({ server }) => server)).toEqual(["tls1", "tls2", "tls1", "tls2"]);
  const known = () => fleet.each(async (node) => (await node.table("fleet/sessions")).length);
  await scope.waitFor(known, [4, 4]);
  // In this order, round robin would miss every time.
  for (const { session, server } of visits.toReversed()) {
    for (const node of fleet.nodes) {
      expect(await visit(node, session)).toMatchObject({ server, resumed: true });
    }
  }
});

test.concurrent("database failover", async ({ scope }) => {
  const [db1, db2] = ["db1", "db2"].map((name) => createServer((socket) => socket.end(name)));
  const servers = {
    db1: await listen(scope, db1, await freePort()),
    db2: await listen(scope, db2),
  };
  const started = await start(scope, "Database failover", ["2.6", "3.2"], servers);
  const { text, reader, fleet, portOf } = started;
  const [first, second] = fleet.nodes;
  const query = (node: Haproxy) => greeting(connect(portOf(node), HOST));
  const db1Is = (status: string) =>
    fleet.each((node) =>
      scope.waitFor(
        () => node.command("show stat"),
        (stat) => new RegExp(`^db,db1,.*,${status}[, ]`, "m").test(stat),
      ),
    );
  const entryIs = (server: string) =>
    scope.waitFor(() => fleet.values("fleet/primary", "1", "server_key"), [server, server]);
  const [nameDb1] = commands(text);
  expect(await fleet.each(query)).toEqual(["", ""]);
  await reader.command(nameDb1);
  await scope.waitFor(() => fleet.each(query), ["db1", "db1"]);

  db1.close();
  await db1Is("DOWN");
  expect(await query(first)).toBe("db2");
  await entryIs("db2");
  db1.listen(servers.db1, HOST);
  await db1Is("UP");
  // The second node has had no client while db1 was down.
  expect(await fleet.each(query)).toEqual(["db2", "db2"]);

  await fleet.stickd.stop();
  await second.restart();
  expect(await fleet.each(query)).toEqual(["db2", ""]);
  await fleet.stickd.start();
  expect(await scope.waitFor(() => query(second))).toBe("db2");
  expect(await query(first)).toBe("db2");

  await fleet.inSync();
  await reader.command(nameDb1);
  await scope.waitFor(() => fleet.each(query), ["db1", "db1"]);
});

test.concurrent("calendar-day quota", async ({ scope }) => {
  const { text, file } = recipe("Calendar-day quota");
  // `date` takes an offset in seconds, which sets the nodes' clocks.
  const dateAt = (time: string) => `[date(${Math.ceil((Date.parse(time) - Date.now()) / 1000)}),`;
  const evening = dateAt("2027-01-31T23:50Z");
  const reader = await Reader.start(scope, file.replace("[date,", evening), ["2.6", "3.4"], text);
  const { fleet } = reader;
  const [check, , show] = commands(text);
  await reader.command(check);
  const calls = (count: number, key = "abcd") =>
    fleet.each((node) => node.send(count, { headers: { "x-api-key": key } }));
  const today = "2027-01-31:abcd";

  await fleet.nodes[0].set("fleet/daily.local", today, { http_req_cnt: 9_990 });
  expect(await calls(5)).toEqual(fleet.all({ 200: 5 }));
  const used = () => fleet.values("fleet/daily.clust", today, "http_req_cnt");
  await scope.waitFor(used, [10_000, 10_000]);
  expect(await calls(2)).toEqual(fleet.all({ 429: 2 }));
  expect(await calls(2, "other")).toEqual(fleet.all({ 200: 2 }));
  expect(await fleet.nodes[0].send(1)).toEqual({ 401: 1 });
  expect(await reader.command(show)).toMatch(/10000.*lb1.*9995/s);

  await fleet.inSync();
  const midnight = dateAt("2027-02-01T00:00:01Z");
  await fleet.each((node) => node.reload({ rules: node.config.rules?.replace(evening, midnight) }));
  // So it is the date that lets the key in, and not a count that the reload lost.
  await scope.waitFor(used, [10_000, 10_000]);
  expect(await calls(2)).toEqual(fleet.all({ 200: 2 }));
});

test.concurrent.for([
  ["ip", "192.0.2.0", ["192.0.2.1", "192.0.2.255"], "192.0.3.0"],
  ["ipv6", "192.0.2.0", ["192.0.2.1", "192.0.2.255"], "192.0.3.0"],
  ["ipv6", "2001:db8::", ["2001:db8::1", "2001:db8::ffff:0:0:1"], "2001:db8:0:1::"],
] as const)("ban a range, in a table of type %s, at %s", async (row, { scope }) => {
  const [type, range, inside, outside] = row;
  const { text, file } = recipe("Ban a range");
  // Loopback has no range of IPv6 addresses, so a header gives the client's.
  const own = file
    .replace("type ip ", `type ${type} `)
    .replace("frontend web\n", "$&    http-request set-src req.hdr_ip(x-client)\n");
  const reader = await Reader.start(scope, own, ["2.6", "3.4"]);
  const statuses = (client: string) =>
    reader.fleet.each(
      async (node) => (await node.request({ headers: { "x-client": client } })).status,
    );
  const [ban, lift] = commands(text.replaceAll("192.0.2.0", range));
  if (type === "ip") await reader.command(CHECK);
  await reader.command(ban);
  for (const client of inside) await scope.waitFor(() => statuses(client), [403, 403]);
  expect(await statuses(outside)).toEqual([200, 200]);
  // An entry for any other address of the range bans no one.
  await reader.command(["set", "table", "ranges", "key", inside[1], "data.gpt0", "1"]);
  await reader.command(lift);
  for (const client of inside) await scope.waitFor(() => statuses(client), [200, 200]);
});
