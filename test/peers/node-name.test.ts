// Peers that share a name, told apart by --node-name.
import { connect } from "node:net";
import { describe, expect } from "vitest";
import { parseNodeTemplate } from "../../src/config/node-template.js";
import { loadSettings } from "../../src/config/settings.js";
import { nodeName, type NodeTemplate } from "../../src/peers/node-name.js";
import { HOST, test, type Scope } from "../support/index.js";
import { FakePeer, Rig } from "./rig.js";

const BY_ADDRESS = parseNodeTemplate("{peer}@{address}") as NodeTemplate;

const load = (flags: Record<string, unknown>, env = {}) => loadSettings(flags, env, () => {});

function callFrom(scope: Scope, { port }: Rig, localAddress: string, caller = "local 1") {
  return FakePeer.greet(scope, connect({ port, host: HOST, localAddress }), caller);
}

describe.concurrent("--node-name", () => {
  test.for([
    ["{peer}", "10.0.0.7", "local"],
    ["pod-é\\x7B", "10.0.0.7", "pod-\xc3\xa9{"],
    ["eu/{peer}@{address}", "FD00:0::07", "eu/local@fd00::7"],
    ["{address}", "::ffff:a00:7", "10.0.0.7"],
  ])("%s names local at %s", async ([written, host, name]) => {
    const settings = await load({}, { STICKD_NODE_NAME: written });
    expect(nodeName(settings.nodeName, "local", host)).toBe(name);
  });

  test.for([
    ["{adress}", "{adress} is unknown (did you mean {address}?)"],
    ["{peer", "a brace has no partner"],
    ["$(POD_NAME)", "a variable that was not expanded"],
    ["my pod", "no space"],
    ["", "1 to 255 bytes"],
    [`{peer}${"x".repeat(255)}`, "1 to 255 bytes"],
  ])("refuses %j", async ([written, problem]) => {
    await expect(load({ nodeName: written })).rejects.toThrow(problem);
  });

  test("refuses dialled peers that it cannot name", async () => {
    const peer = ["lb1=127.0.0.1:1", "lb2=127.0.0.1:2"];
    await expect(load({ nodeName: "pod", peer })).rejects.toThrow(
      "lb1 and lb2 would both be the node pod; add {peer} to --node-name",
    );
    await expect(load({ nodeName: `{peer}${"x".repeat(253)}`, peer })).rejects.toThrow(
      "gives lb1 a name of over 255 bytes",
    );
  });

  test("admits by the peer's name, and keeps one connection for each node", async ({ scope }) => {
    const rig = await Rig.with(scope, { nodeName: BY_ADDRESS, peers: [{ name: "local" }] });
    const first = await callFrom(scope, rig, "127.0.0.2");
    await callFrom(scope, rig, "127.0.0.3");
    await callFrom(scope, rig, "127.0.0.2", "local 2");
    await scope.waitFor(() => first.isClosed);
    rig.reconfigure({});
    expect(rig.network.status().peers).toMatchObject([
      { name: "local@127.0.0.2", isConnected: true, reconnects: 1 },
      { name: "local@127.0.0.3", isConnected: true, reconnects: 0 },
    ]);
    expect(rig.notices[0].fields).toMatchObject({ peer: "local@127.0.0.2", localpeer: "local" });
    rig.reconfigure({ peers: [{ name: "local@*" }] });
    expect(rig.connected).toEqual([]);
  });

  test("refuses a caller whose name would be too long", async ({ scope }) => {
    const rig = await Rig.with(scope, { nodeName: BY_ADDRESS });
    await callFrom(scope, rig, HOST, `${"x".repeat(245)} 1`);
    await callFrom(scope, rig, HOST, `${"x".repeat(246)} 1`);
    await rig.logged(scope, "NODE_NAME_TOO_LONG");
    expect(rig.connected.map(({ length }) => length)).toEqual([255]);
  });

  test.for([
    [HOST, ["local@127.0.0.1", "local@127.0.0.2"]],
    ["localhost", ["local@localhost"]],
  ] as const)("names a peer that is dialled at %s", async ([host, names], { scope }) => {
    const node = await FakePeer.listen(scope);
    const peers = [{ name: "local", address: { ...node.address, host } }];
    const rig = await Rig.with(scope, { nodeName: BY_ADDRESS, peers });
    expect(await node.hello(0)).toMatch(/^HAProxyS 2.1\nlocal\n/);
    expect(rig.network.status().peers).toMatchObject([{ name: names[0], isDialled: true }]);
    node.calls[0].socket.write("200\n");
    await scope.waitFor(() => rig.connected, [names[0]]);
    await callFrom(scope, rig, "127.0.0.2");
    expect(rig.connected).toEqual(names);
  });
});
