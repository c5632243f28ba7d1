import { connect } from "node:net";
import { describe, expect } from "vitest";
import { isInRanges, isLoopback, parseRange } from "../../src/peers/ranges.js";
import { RefusalLog } from "../../src/peers/refusal-log.js";
import { Ledger } from "../../src/peers/status.js";
import type { Connection } from "../../src/peers/connection.js";
import type { Notice } from "../../src/notice.js";
import { hex } from "../protocol/wire.js";
import { HOST, test } from "../support/index.js";
import { MockResolver } from "../support/resolver.js";
import { FakePeer, Rig } from "./rig.js";

const ranges = (...texts: string[]) => texts.map((text) => parseRange(text)!);

describe("ranges", () => {
  test.for([
    ["10.0.0.0/8", "10.255.255.255", "11.0.0.0"],
    ["10.1.2.3/23", "::ffff:10.1.3.0", "::ffff:10.1.4.0"],
    ["10.0.0.1", "::ffff:a00:1", "::10.0.0.1"],
    ["0.0.0.0/0", "255.255.255.255", "::1"],
    ["::ffff:10.0.0.0/104", "10.9.9.9", "11.0.0.0"],
    ["2001:DB8::/33", "2001:db8:7fff::1", "2001:db8:8000::"],
    ["1:2:3:4:5:6:7:8", "1:2:3:4:5:6:0.7.0.8", "1:2:3:4:5:6:7::"],
    ["fe80::/10", "fe80::1%eth0", "fec0::1"],
    ["::/0", "10.0.0.1", "unknown"],
  ])("%s holds %s and not %s", ([range, ...hosts]) => {
    expect(hosts.map((host) => isInRanges(host, ranges(range)))).toEqual([true, false]);
  });

  test("what is not a range is refused", () => {
    const bad = "lb1 10.0.0/8 10.0.0.0/33 10.0.0.0/ 10.0.0.0/-1 010.0.0.1 ::/129 fe80::%eth0/64";
    expect(["", ...bad.split(" ")].filter(parseRange)).toEqual([]);
  });

  test("loopback is told from the rest", () => {
    const loopback = ["127.0.0.1", "127.9.9.9", "::1", "::ffff:127.0.0.1", "localhost"];
    const others = ["0.0.0.0", "::", "128.0.0.1", "127.example.com"];
    expect([...loopback, ...others].filter(isLoopback)).toEqual(loopback);
  });
});

test("the log names a caller once a minute, within bounds, and counts the rest", () => {
  const lines: Notice[] = [];
  const log = new RefusalLog((notice) => lines.push(notice));
  const refuse = (host: string, peer: string, nowMs = 0) =>
    log.add(host, { level: "warn", code: "NOT_ADMITTED", message: "", fields: { peer } }, nowMs);
  for (let name = 0; name < 100; name++) refuse("noisy", `lb${name}`);
  expect(lines).toHaveLength(20);
  for (let host = 0; host < 1000; host++) refuse(`host${host}`, "lb");
  refuse("host0", "lb", 59_999);
  expect(lines).toHaveLength(200);
  refuse("host0", "lb", 60_000);
  expect(lines.slice(200)).toMatchObject([
    { code: "MORE_REFUSALS", fields: { count: 900 } },
    { code: "NOT_ADMITTED" },
  ]);
});

describe.concurrent("callers", () => {
  test.for([
    ["127.0.0.1", "127.0.0.1", "127.0.0.1:"],
    ["::ffff:127.0.0.1", "127.0.0.1", "127.0.0.1:"],
    ["::1", "::1", "[::1]:"],
  ])("on %s, %s is heard only once it is allowed", async ([bind, host, shown], { scope }) => {
    const rig = await Rig.with(scope, { allow: ranges("127.0.0.2", "::2") }, bind);
    const call = () => FakePeer.greet(scope, connect(rig.port, host));
    expect([(await call()).received, (await call()).received, rig.peers]).toEqual(["", "", []]);
    expect(rig.notices).toMatchObject([
      { code: "ADDRESS_NOT_ALLOWED", fields: { address: expect.stringContaining(shown) } },
    ]);
    expect(rig.network.status()).toEqual({ peers: [], refusals: { ADDRESS_NOT_ALLOWED: 2 } });
    rig.reconfigure({ allow: ranges(host) });
    expect((await call()).received).toMatch(/^200\n/);
    rig.reconfigure({ allow: ranges("127.0.0.2") });
    expect(rig.peers[0].events).toEqual(["closed"]);
  });

  test("messages sent along with a refused hello reach nothing", async ({ scope }) => {
    const rig = await Rig.start(scope, [{ name: "lb1" }]);
    const peer = new FakePeer(scope, connect(rig.port, HOST));
    peer.socket.write("HAProxyS 2.1\nstickd\nweb 1 1\n\0\0");
    await scope.waitFor(() => peer.isClosed);
    expect([peer.received, rig.peers, rig.codes]).toEqual(["", [], ["NOT_ADMITTED"]]);
  });

  test("idle callers displace each other, and keep no peer out", async ({ scope }) => {
    const rig = await Rig.with(scope, { maxConnections: 3 });
    await FakePeer.call(scope, rig.port, "lb1 1");
    const from = (localAddress: string) => connect({ port: rig.port, host: HOST, localAddress });
    const slow = from(HOST);
    const idle = Array.from({ length: 30 }, () => new FakePeer(scope, from("127.0.0.2")));
    await scope.waitFor(() => rig.network.status().refusals.TOO_MANY_CONNECTIONS, 28);
    await scope.waitFor(() => idle.filter(({ isClosed }) => !isClosed).length, 2);
    await FakePeer.call(scope, rig.port, "lb2 1");
    await FakePeer.greet(scope, slow, "lb3 1");
    expect(rig.connected).toEqual(["lb1", "lb2", "lb3"]);
    expect(rig.codes.filter((code) => code !== "CONNECTED")).toEqual(["TOO_MANY_CONNECTIONS"]);
  });

  test("at the cap a new name is refused, but not a reload or our own call", async ({ scope }) => {
    const rig = await Rig.with(scope, { maxConnections: 1 });
    const answer = async (caller: string) =>
      (await FakePeer.call(scope, rig.port, caller)).received.slice(0, 3);
    expect([await answer("lb1 1"), await answer("lb2 1"), await answer("lb1 2")]).toEqual([
      "200",
      "",
      "200",
    ]);
    const { address, calls, hello } = await FakePeer.listen(scope);
    rig.reconfigure({ peers: [{ name: "lb*" }, { name: "far", address }] });
    await hello(0);
    calls[0].socket.write("200\n");
    await scope.waitFor(() => rig.connected, ["far", "lb1"]);
  });
});

test.concurrent("a reload closes and dials only what it changes", async ({ scope }) => {
  const [before, after] = [await FakePeer.listen(scope), await FakePeer.listen(scope)];
  const rig = await Rig.start(scope, [{ name: "lb*" }, { name: "far", address: before.address }]);
  await FakePeer.call(scope, rig.port, "lb1 1");
  await FakePeer.call(scope, rig.port, "lb2 1");
  await before.hello(0);
  before.calls[0].socket.write("200\n");
  await scope.waitFor(() => rig.connected, ["far", "lb1", "lb2"]);
  rig.reconfigure({ peers: [{ name: "lb1" }, { name: "far", address: { ...before.address } }] });
  expect(rig.connected).toEqual(["far", "lb1"]);
  rig.reconfigure({ peers: [{ name: "lb1" }, { name: "far", address: after.address }] });
  await after.hello(0);
  expect(rig.codes.slice(3)).toEqual(["NOT_ADMITTED", "RECONFIGURED"]);
});

test("a dialled name is looked up at every attempt", async ({ scope }) => {
  const { address, hello } = await FakePeer.listen(scope);
  const rig = await Rig.start(scope);
  const answers = [{}, { address: "127.0.0.2" }, { address: HOST }];
  (await MockResolver.create(scope, { "lb1.test": answers })).useHere(scope);
  rig.reconfigure({ peers: [{ name: "lb1", address: { ...address, host: "lb1.test" } }] });
  await hello(0);
  expect(rig.network.status().peers[0].errors).toEqual({ SOCKET_ERROR: 2 });
});

describe.concurrent("status", () => {
  test("outlives reconnects, and lists peers that never came", async ({ scope }) => {
    const rig = await Rig.start(scope, [{ name: "lb*" }, { name: "never" }]);
    const first = await FakePeer.call(scope, rig.port);
    first.socket.write(hex("00 04"));
    await scope.waitFor(() => rig.network.status().peers[0].messagesIn, 1);
    first.socket.write(hex("ff 00"));
    await scope.waitFor(() => rig.connected, []);
    await FakePeer.call(scope, rig.port, "stranger 1");
    const second = await FakePeer.call(scope, rig.port);
    expect(rig.network.status()).toMatchObject({
      peers: [
        {
          name: "lb1",
          isConnected: true,
          address: `${HOST}:${second.socket.localPort}`,
          direction: "in",
          isTls: false,
          stateAgeMs: expect.any(Number),
          heartbeatAgeMs: expect.any(Number),
          bytesIn: 2 * second.socket.bytesWritten + 4,
          reconnects: 1,
          errors: { RESERVED_CLASS: 1 },
          lastError: { code: "RESERVED_CLASS" },
        },
        { name: "never", isConnected: false, isConfigured: true, stateAgeMs: undefined },
      ],
      refusals: { NOT_ADMITTED: 1 },
    });
  });

  test("drops the peers that left first, but no configured one", () => {
    const ledger = new Ledger();
    ledger.configure([{ name: "0" }]);
    for (let index = 0; index < 4099; index++) {
      const connection = { node: `${index}`, session: { counters: {} } } as Connection;
      ledger.joined(`${index}`, connection, 0);
      ledger.ended(connection, { code: "PEER_CLOSED" }, 0);
    }
    const names = new Set(ledger.status(0).peers.map(({ name }) => name));
    expect([names.size, ...["0", "2", "3"].map((name) => names.has(name))]).toEqual([
      4097,
      true,
      false,
      true,
    ]);
  });
});
