// Real nodes that stickd refuses, and that get in by themselves once it lists them.
import { expect } from "vitest";
import { createFleet, test, VERSIONS } from "../support/index.js";

const BANS = { tables: "table bans type ip size 1k expire 10m store gpt0" };

test.concurrent.for([
  [
    "ADDRESS_NOT_ALLOWED",
    ["--allow", "127.0.0.2"],
    { address: expect.stringMatching(/^127.0.0.1:/) },
  ],
  ["WRONG_NAME", ["--name", "other"], { called: "stickd", ownName: "other" }],
  ["NOT_ADMITTED", ["--peer", "web*"], { peer: expect.stringMatching(/^lb\d$/) }],
] as const)("after %s, nodes need no reload", async ([code, args, fields], { scope }) => {
  const fleet = await createFleet(scope, { ...BANS, nodes: VERSIONS, link: {} });
  const bans = () => fleet.values("fleet/bans", "10.0.0.1", "gpt0");
  await fleet.stickd.start([...args]);
  await fleet.each((node) => node.start());
  await fleet.nodes[0].set("fleet/bans", "10.0.0.1", { gpt0: 1 });
  await scope.waitFor(() => fleet.nodes.every(({ link }) => link.connections >= 2));

  const lines = fleet.stickd.logs.filter((line) => line.code === code);
  expect(lines[0]).toMatchObject(fields);
  expect(lines).toHaveLength(code === "ADDRESS_NOT_ALLOWED" ? 1 : VERSIONS.length);
  expect(await bans()).toEqual(fleet.all<number | undefined>(undefined).with(0, 1));

  await fleet.stickd.restart(["--allow", "::ffff:127.0.0.0/120", "--peer", "lb?"]);
  await scope.waitFor(bans, fleet.all(1));
});
