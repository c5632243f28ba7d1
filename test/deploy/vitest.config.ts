// `npm run test:deploy`: the checks that need Docker, Compose or systemd's tools.
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: { include: ["test/deploy/*.tools.ts"], maxWorkers: 3, testTimeout: 300_000 },
});
