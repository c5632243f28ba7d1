import { readFile } from "node:fs/promises";
import { expect, vi } from "vitest";
import { Resolver } from "../src/lookup.js";
import { blocksSigusr1 } from "./deploy/files.js";
import { HOST, test } from "./support/index.js";
import { MockResolver } from "./support/resolver.js";

const FOUND = [{ address: HOST, family: 4 }];

test("/etc/hosts is read", async () => {
  expect(await new Resolver().find("localhost")).toContainEqual(FOUND[0]);
});

test("a look-up ends at its deadline or with its helper, and the next works", async ({ scope }) => {
  const [stuck, good] = [{ isStuck: true }, { address: HOST }];
  const mock = await MockResolver.create(scope, {
    "a.test": [stuck, stuck, good],
    "b.test": [good],
  });
  mock.useHere(scope);
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  scope.defer(() => vi.useRealTimers());
  const resolver = new Resolver();
  const first = resolver.find("a.test");
  expect(resolver.find("a.test")).toBe(first);
  expect(await resolver.find("b.test")).toEqual(FOUND);
  await expect(resolver.find("c.test")).rejects.toThrow("cannot look up c.test: ENOTFOUND");
  vi.advanceTimersByTime(30_000);
  vi.useRealTimers();
  await expect(first).rejects.toMatchObject({ code: "LOOKUP_TIMEOUT" });

  const second = resolver.find("a.test");
  const { pid } = (await scope.waitFor(async () => (await mock.asked()).at(3)))!;
  if (process.platform === "linux")
    expect(blocksSigusr1(await readFile(`/proc/${pid}/status`, "utf8"))).toBe(true);
  process.kill(pid, "SIGKILL");
  await expect(second).rejects.toMatchObject({ code: "LOOKUP_HELPER_FAILED" });
  expect(await resolver.find("a.test")).toEqual(FOUND);
});
