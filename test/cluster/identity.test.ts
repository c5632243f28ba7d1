import { readFile, writeFile } from "node:fs/promises";
import { expect } from "vitest";
import { IdentityFile } from "../../src/cluster/identity.js";
import { realDisk } from "../../src/storage/disk.js";
import { test } from "../support/index.js";

test("the ID stays, the run is new, and the shared clock never goes back", async ({ scope }) => {
  const disk = realDisk(await scope.tempDir());
  const first = await IdentityFile.open(disk, "s1", 100, 5000);
  const { id, run } = first.identity;
  expect(JSON.parse(await readFile(disk.pathOf("identity.json"), "utf8"))).toEqual({
    version: 1,
    id,
    joinedAt: 5000,
    offsetMs: 4900,
  });
  first.identity.offsetMs = 9000;
  await first.save();
  const { identity } = await IdentityFile.open(disk, "s1", 200, 5100);
  expect(identity).toMatchObject({ id, joinedAt: 5000, offsetMs: 9000 });
  expect(identity.run).not.toBe(run);
  expect((await IdentityFile.open(disk, "s1", 0, 20_000)).identity.offsetMs).toBe(20_000);
});

test.for([
  ["{", "is damaged"],
  ['{"version":1,"id":"x"}', "is damaged"],
  ['{"version":2}', "has format 2"],
])("the file %s is refused and kept", async ([text, error], { scope }) => {
  const disk = realDisk(await scope.tempDir());
  await writeFile(disk.pathOf("identity.json"), text);
  await expect(IdentityFile.open(disk, "s1", 0, 0)).rejects.toThrow(error);
  expect(await readFile(disk.pathOf("identity.json"), "utf8")).toBe(text);
});
