// Plays the scenarios on real HAProxy. SCENARIO_HAPROXY=3.0 plays every one on that version, those
// left to the model too, and SCENARIO_HAPROXY=all on every version.
import { vi } from "vitest";
import { test, VERSIONS, type Version } from "../support/index.js";
import { SCENARIOS } from "./all.js";
import { REAL_ONLY } from "./real-only.js";
import { RealStage } from "./real.js";
import { runsOn, type Scenario } from "./stage.js";

// They spend nearly all their time waiting for HAProxy's timers.
vi.setConfig({ maxConcurrency: 12 });

function versionsFor(scenario: Scenario<RealStage>): Version[] {
  const { haproxy = "3.4+" } = scenario;
  const wanted = process.env.SCENARIO_HAPROXY;
  if (!wanted) return haproxy === "none" ? [] : [haproxy];
  return (wanted === "all" ? VERSIONS : [wanted as Version]).filter((v) => runsOn(scenario, v));
}

for (const scenario of [...REAL_ONLY, ...SCENARIOS]) {
  for (const version of versionsFor(scenario)) {
    test.concurrent(`${scenario.name} (${version})`, ({ scope }) =>
      scenario.play(new RealStage(scope, version)),
    );
  }
}
