import { once } from "node:events";
import { connect } from "node:net";
import { describe, expect } from "vitest";
import { entryOf, frame, hex, latin1, table, u32 } from "../protocol/wire.js";
import { freePort, Haproxy, HOST, test, VERSIONS } from "../support/index.js";
import { FakePeer, Rig, startNode } from "./rig.js";

const DEFINITION = frame(0x82, 1, "t", 4, 4, 4, 0);

describe.concurrent("listening", () => {
  test("a refused caller gets no status, so that it calls again", async ({ scope }) => {
    const rig = await Rig.start(scope, [{ name: "lb-*" }, { name: "stickd" }]);
    const refused = [
      await FakePeer.call(scope, rig.port, "web 1"),
      await FakePeer.call(scope, rig.port, "lb-1 1", "other"),
      await FakePeer.call(scope, rig.port, "stickd 1"),
    ];
    rig.hasRoom = false;
    refused.push(await FakePeer.call(scope, rig.port, "lb-1 1"));
    expect(refused.map(({ received }) => received)).toEqual(["", "", "", ""]);
    expect(rig.notices).toMatchObject([
      { level: "warn", code: "NOT_ADMITTED", fields: { peer: "web" } },
      { code: "WRONG_NAME", fields: { peer: "lb-1", called: "other", ownName: "stickd" } },
      { code: "OWN_NAME" },
      { code: "TOO_MANY_NODES" },
    ]);
    rig.hasRoom = true;
    expect((await FakePeer.call(scope, rig.port, "lb-1 1")).received).toMatch(/^200\n/);
  });

  test("a stranger is told 501, and a health check is not logged", async ({ scope }) => {
    const rig = await Rig.start(scope);
    await once(connect(rig.port, HOST).end().resume(), "close");
    const stranger = new FakePeer(scope, connect(rig.port, HOST).end("GET / HTTP/1.0\r\n\r\n"));
    await scope.waitFor(() => stranger.isClosed);
    expect([stranger.received, rig.codes]).toEqual(["501\n", ["BAD_HELLO"]]);
  });

  test("a bad frame closes that connection alone", async ({ scope }) => {
    const rig = await Rig.start(scope);
    const bad = await FakePeer.call(scope, rig.port, "bad 1");
    const good = await FakePeer.call(scope, rig.port, "good 1");
    bad.socket.write(Buffer.concat([hex("ff 00"), Buffer.alloc(1_000_000)]));
    await scope.waitFor(() => bad.isClosed);
    expect(bad.received.slice(-2)).toBe("\x01\x00");
    good.socket.write(hex("00 00"));
    await scope.waitFor(() => rig.peers.map(({ events }) => events), [["closed"], ["resync"]]);
    expect(rig.notices[2]).toMatchObject({ code: "RESERVED_CLASS", fields: { peer: "bad" } });
  });

  test("a silent peer gets heartbeats and is dropped, as is a mute caller", async ({ scope }) => {
    const rig = await Rig.start(scope);
    const mute = new FakePeer(scope, connect(rig.port, HOST));
    const peer = await FakePeer.call(scope, rig.port);
    await scope.waitFor(() => peer.isClosed && mute.isClosed);
    expect(latin1(peer.received).toString("hex")).toMatch(/^3230300a(0004){3,}0002(0004)+$/);
    expect(rig.codes).toEqual(["CONNECTED", "HANDSHAKE_TIMEOUT", "PEER_SILENT"]);
  });

  test("a newer connection replaces the older; only a return is a duplicate", async ({ scope }) => {
    const rig = await Rig.start(scope);
    const reloads = [];
    for (let pid = 1; pid <= 6; pid++)
      reloads.push(await FakePeer.call(scope, rig.port, `lb1 ${pid}`));
    await scope.waitFor(() => reloads.filter(({ isClosed }) => isClosed).length, 5);
    expect(rig.peers.map(({ events }) => events.join())).toEqual([...Array(5).fill("closed"), ""]);
    expect(new Set(rig.codes)).toEqual(new Set(["CONNECTED", "REPLACED"]));

    const otherAddress = `${HOST}:${reloads[5].socket.localPort}`;
    const address = `${HOST}:${(await FakePeer.call(scope, rig.port, "lb1 5")).socket.localPort}`;
    expect(rig.notices.filter(({ code }) => code === "DUPLICATE_NAME")).toMatchObject([
      { level: "warn", fields: { peer: "lb1", address, peerPid: 5, otherAddress, otherPid: 6 } },
    ]);
  });

  test("a flood is read two chunks a turn, to its last update before the close", async ({
    scope,
  }) => {
    const rig = await Rig.start(scope);
    const { socket } = await FakePeer.call(scope, rig.port);
    const [peer] = rig.peers;
    const update = frame(0x81, u32(1), 1);
    let [seen, inTurn, mostInTurn] = [0, 0, 0];
    peer.define = () => ({ update: () => void (seen++, inTurn++) });
    rig.onWork = () => ([mostInTurn, inTurn] = [Math.max(mostInTurn, inTurn), 0]);
    socket.end(Buffer.concat([DEFINITION, Buffer.alloc(500_000 * update.length, update)]));
    await scope.waitFor(() => peer.events, ["closed"]);
    expect(seen).toBe(500_000);
    expect(mostInTurn).toBeLessThanOrEqual((2 * 65_536) / update.length);
  });

  test("output waits for a peer that does not read, then goes on by itself", async ({ scope }) => {
    const rig = await Rig.start(scope);
    const { socket } = await FakePeer.call(scope, rig.port);
    socket.removeAllListeners("data").pause();
    const heartbeats = setInterval(() => socket.write(hex("00 04")), 500);
    scope.defer(() => clearInterval(heartbeats));
    const { output } = rig.peers[0];
    const writer = output.table(1, table("t", "binary", 1000, "gpc0"));
    const entry = entryOf(Buffer.alloc(1000), [1]);
    // 100 MB: more than the kernel buffers, and minutes of work if only ticks drove it.
    const total = 100_000;
    let written = 0;
    rig.onWork = () => {
      while (written < total && !output.isFull) writer.update(++written, entry);
    };
    await scope.waitFor(() => written > 0 && output.isFull);
    await scope.holds(() => written < total / 2, true, 500);
    socket.resume();
    await scope.waitFor(() => socket.bytesRead > total * 1009);
  });
});

describe.concurrent("dialling", () => {
  test("falls back to 2.0 on 502, and tries 2.1 again after a loss", async ({ scope }) => {
    const { address, calls, hello } = await FakePeer.listen(scope);
    const rig = await Rig.start(scope, [{ name: "lb1", address }]);
    expect(await hello(0)).toBe(`HAProxyS 2.1\nlb1\nstickd ${process.pid} 1\n`);
    calls[0].socket.end("502\n");
    expect(await hello(1)).toMatch(/^HAProxyS 2\.0\n/);
    calls[1].socket.end("200\n");
    expect(await hello(2)).toMatch(/^HAProxyS 2\.1\n/);
    expect(rig.peers.map(({ output }) => output.hasTimedUpdates)).toEqual([false]);
    expect(rig.codes).toEqual(["CONNECTED", "PEER_CLOSED"]);
  });

  test("calls again after a refusal, and logs each kind once", async ({ scope }) => {
    const { address, calls, hello } = await FakePeer.listen(scope);
    const rig = await Rig.start(scope, [{ name: "lb1", address }]);
    for (const [index, status] of ["300", "300", "504", "200"].entries()) {
      await hello(index);
      calls[index].socket.write(`${status}\n`);
    }
    await scope.waitFor(
      () => rig.codes,
      ["REFUSED_TRY_LATER", "REFUSED_UNKNOWN_CALLER", "CONNECTED"],
    );
  });

  test("in a collision, the connection that the peer accepts last survives", async ({ scope }) => {
    const { address, calls, hello } = await FakePeer.listen(scope);
    const rig = await Rig.start(scope, [{ name: "lb1", address }]);
    await hello(0);
    const theirs = await FakePeer.call(scope, rig.port);
    calls[0].socket.write("200\n");
    await scope.waitFor(() => theirs.isClosed);
    await scope.holds(() => [calls.length, calls[0].isClosed], [1, false], 2200);
    expect(rig.codes).toEqual(["CONNECTED", "REPLACED", "CONNECTED"]);
  });

  test.for(VERSIONS)(
    "reaches HAProxy %s once it is up and lists us",
    async (version, { scope }) => {
      const node = await Haproxy.create(scope, "lb1", version);
      const address = { host: HOST, port: node.ports.peer };
      const rig = await Rig.start(scope, [{ name: "lb1", address }]);
      const misnamed = await Rig.start(scope, [{ name: "lb2", address }]);
      await scope.waitFor(() => rig.notices[0].fields.error, "ECONNREFUSED");
      expect(rig.codes).toEqual(["SOCKET_ERROR"]);
      const nowhere = `${HOST}:${await freePort()}`;
      await node.start({ peers: `peer other ${nowhere}`, tables: "table t type ip size 1k" });
      await scope.waitFor(() => rig.codes.includes("REFUSED_UNKNOWN_CALLER"));
      await scope.waitFor(() => misnamed.codes.includes("REFUSED_WRONG_NAME"));
      await node.reload({ peers: `peer stickd ${nowhere}` });
      // HAProxy may close a call that it took in the middle of its reload, and still show ESTA.
      const state = async () => [await node.peerStatus("stickd"), rig.codes.at(-1)];
      await scope.waitFor(state, ["ESTA", "CONNECTED"]);
      expect(rig.notices.findLast(({ code }) => code === "CONNECTED")?.fields.direction).toBe(
        "out",
      );
    },
  );
});

describe.concurrent("real nodes under one name", () => {
  test("two of them are reported", async ({ scope }) => {
    const rig = await Rig.start(scope);
    const nodes = [await startNode(scope, rig.port), await startNode(scope, rig.port)];
    const { fields } = await scope.waitFor(() =>
      rig.notices.find(({ code }) => code === "DUPLICATE_NAME")!,
    );
    const pids = await Promise.all(nodes.map((node) => node.workerPid()));
    expect([fields.peerPid, fields.otherPid].sort()).toEqual(pids.sort());
  });

  test("one that reloads, while both sides dial, is not", async ({ scope }) => {
    const port = await freePort();
    const node = await startNode(scope, port);
    const address = { host: HOST, port: node.ports.peer };
    const rig = await Rig.start(scope, [{ name: "lb1", address }], port);
    for (let reload = 0; reload < 5; reload++) {
      await scope.waitFor(() => node.peerStatus("stickd"), "ESTA");
      await node.reload();
    }
    const open = () => rig.peers.filter(({ events }) => !events.includes("closed")).length;
    await scope.waitFor(async () => [await node.peerStatus("stickd"), open()], ["ESTA", 1]);
    expect(rig.codes).not.toContain("DUPLICATE_NAME");
  });
});
