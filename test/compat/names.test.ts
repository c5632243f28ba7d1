// A release may add names, and may never take one away.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { test } from "../support/index.js";
import { CHECKOUT, RELEASE } from "../support/release.js";
import { namesOf } from "./names.js";

test("this build has every name of the release", async ({ scope }) => {
  const text = await readFile(join(CHECKOUT, "fixtures", RELEASE, "names.txt"), "utf8");
  const released = text.trim().split("\n");
  expect(released).toContain("command stickd serve");
  const present = new Set(await namesOf(scope, CHECKOUT));
  expect(released.filter((name) => !present.has(name))).toEqual([]);
});
