import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdir, mkdtemp, readdir, rm, stat } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { realDisk } from "../../src/storage/disk.js";
import { lockFolder } from "../../src/storage/lock.js";
import { boot } from "./boot.js";

async function newFolder(name = "data") {
  const root = await mkdtemp(join(tmpdir(), "stickd-"));
  onTestFinished(() => rm(root, { recursive: true }));
  await mkdir(join(root, name));
  return join(root, name);
}

test.for([4, 200])("a folder with a name of %i bytes has one holder at a time", async (length) => {
  const folder = await newFolder("d".repeat(length));
  const first = await lockFolder(folder);
  expect(await lockFolder(folder)).toBeUndefined();
  expect(await readdir(folder)).toHaveLength(1);
  await first!.release();
  await (await lockFolder(folder))!.release();
  expect(await readdir(folder)).toEqual([]);
});

test("the lock of a killed process is not in the way", async () => {
  const folder = await newFolder();
  const script = `require("net").createServer().listen("lock-0123456789ab", () => process.kill(process.pid, "SIGKILL"))`;
  await once(spawn(process.execPath, ["-e", script], { cwd: folder }), "exit");
  expect(await readdir(folder)).toEqual(["lock-0123456789ab"]);
  await (await lockFolder(folder))!.release();
  expect(await readdir(folder)).toEqual([]);
});

test("of several that start together, one gets the folder", async () => {
  const folder = await newFolder();
  const locks = await Promise.all([1, 2, 3].map(() => lockFolder(folder)));
  expect(locks.filter(Boolean)).toHaveLength(1);
  for (const lock of locks) await lock?.release();
});

test("every file is private to the user", async () => {
  const folder = await newFolder();
  const lock = await lockFolder(folder);
  const run = await boot(realDisk(folder));
  run.storage.requestSnapshot();
  await run.save();
  await run.storage.close();
  const names = (await readdir(folder)).sort();
  expect(names.map((name) => name.split("-")[0])).toEqual(["journal", "lock", "snapshot"]);
  for (const name of names) expect((await stat(join(folder, name))).mode & 0o777).toBe(0o600);
  await lock!.release();
});
