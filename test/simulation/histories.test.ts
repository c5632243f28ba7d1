// SIMULATION_SCRIPT="ban A bans k 1; cut A; clear 1 bans k" plays one history and prints every event.
import { expect, test } from "vitest";
import { generate } from "./histories/generate.js";
import { Player } from "./histories/player.js";
import { parse, SETTINGS } from "./histories/script.js";
import { shrink } from "./histories/shrink.js";
import { failuresOf, print } from "./seeds.js";

const { SIMULATION_SCRIPT } = process.env;

test.runIf(SIMULATION_SCRIPT)("the given script", async () => {
  const player = new Player(parse(SIMULATION_SCRIPT!));
  player.world.trace = print;
  await player.run();
});

test.skipIf(SIMULATION_SCRIPT).for(SETTINGS.layout)(
  "the last change stands, layout=%s",
  { timeout: 0 },
  async (layout) => {
    const failures = await failuresOf(`layout=${layout}`, 60, (seed) => {
      const history = generate(seed, layout);
      const explain = (error: unknown) => shrink(history, error);
      return Object.assign(new Player(history), { explain });
    });
    expect(failures).toBe("");
  },
);
