// A join at full size, with real sidecars and Redis's default buffer limits.
import { test } from "vitest";
import { joining } from "../bench/join.js";

// It fails if Redis cuts the joiner off, or if the joiner's nodes lack an entry.
test("a ninth site gets the 8 MB of eight over 48 Mbit/s", { timeout: 300_000 }, async () => {
  await joining(8, 200_000);
});
