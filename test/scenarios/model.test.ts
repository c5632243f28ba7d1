// Plays the scenarios on the model of each HAProxy version. SCENARIO_TRACE=1 prints every event.
import { describe, test } from "vitest";
import { SCENARIOS } from "./all.js";
import { ModelStage } from "./model.js";
import { runsOn } from "./stage.js";

describe.for(["2.6", "3.0", "3.2", "3.4"] as const)("model of %s", (version) => {
  for (const scenario of SCENARIOS.filter((each) => runsOn(each, version))) {
    test(scenario.name, async () => {
      const stage = new ModelStage(version);
      if (process.env.SCENARIO_TRACE) stage.world.trace = console.log;
      await scenario.play(stage);
    });
  }
});
