// What `show peers` counts, at moments that only a simulated fleet can be held at.
import { expect, test } from "vitest";
import { describePeers } from "../../src/admin/peers.js";
import { Door } from "../../src/sync/index.js";
import { boot, tableOf } from "../storage/boot.js";
import { MemoryDisk } from "../storage/memory-disk.js";
import { table } from "../sync/fleet.js";

test("a change is unsent, then unacknowledged, then neither, in its own table only", async () => {
  const { engine, addNodes, wait } = await boot(new MemoryDisk());
  const tables = [table("/bans", "gpt0"), table("/idle", "gpt0")];
  const [a, b] = addNodes(tables, tables);
  const counts = () =>
    describePeers(new Door(engine), { peers: [], refusals: {} }, 0)[1].tables.map(
      ({ updatesOut, unsent, unacknowledged }) => [updatesOut, unsent, unacknowledged].join(),
    );
  for (const key of ["x", "y", "z"]) a.set("/bans", key, { gpt0: 1 });
  wait();
  expect(counts()).toEqual(["3,0,0", "0,0,0"]);

  const { changes } = tableOf(engine, "bans");
  for (const row of [1, 2]) changes.touch(row);
  expect(counts()).toEqual(["3,2,0", "0,0,0"]);
  b.stall("up", 1000);
  wait(500);
  expect(counts()).toEqual(["5,0,2", "0,0,0"]);
  wait(1000);
  expect(counts()).toEqual(["5,0,0", "0,0,0"]);
});
