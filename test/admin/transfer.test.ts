// The edges of `export` and `import` that need no HAProxy.
import { Readable } from "node:stream";
import { expect, test } from "vitest";
import { LATEST_TIME } from "../../src/admin/transfer/format.js";
import { importLines } from "../../src/admin/transfer/importer.js";
import { ShowTable } from "../../src/admin/transfer/show-table.js";
import { FILLED, Rig } from "../fuzz/rig.js";

test("times before 1970 or after 2248 are exported as the nearest that import takes", async () => {
  const rig = await Rig.open(FILLED);
  const [shared, summed] = ["shared", "summed"].map((kind) =>
    rig.engine.catalog.tables.find((table) => table.kind === kind),
  );
  if (shared?.kind !== "shared" || summed?.kind !== "summed") throw new Error("a table is missing");
  shared.commit(1, shared.originOf(1), LATEST_TIME);
  summed.tags.write(1, summed.tags.all[0], 9, 0, 1, -LATEST_TIME);
  const lines = await rig.export();
  expect(lines.join()).toContain(`"endsAt":${LATEST_TIME}`);
  expect(lines.join()).toContain('"setAt":0');
  const { running } = (await Rig.open({})).commands;
  expect(await importLines(running, Readable.from([lines]))).toMatchObject({ imported: 9 });
});

test("a line of show table that is megabytes long is refused", () => {
  const reader = new ShowTable({ nodes: [], peer: undefined, savedAt: 0 });
  expect(() => reader.take(`key=${"x".repeat(16e6)}`)).toThrow("is over 1 MiB");
});
