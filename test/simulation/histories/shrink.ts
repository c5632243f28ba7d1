/** Cuts a failing history down to one from which no step or setting can be taken. */
import { kindOf } from "../seeds.js";
import { Player } from "./player.js";
import { DEFAULTS, format, type History, type Settings } from "./script.js";

async function errorOf(history: History) {
  try {
    await new Player(history).run();
    return undefined;
  } catch (error) {
    return error;
  }
}

function* simpler({ settings, steps }: History): Generator<History> {
  for (let at = steps.length - 1; at >= 0; at--) yield { settings, steps: steps.toSpliced(at, 1) };
  for (const name of Object.keys(DEFAULTS) as (keyof Settings)[]) {
    if (name !== "layout" && settings[name] !== DEFAULTS[name])
      yield { settings: { ...settings, [name]: DEFAULTS[name] }, steps };
  }
}

/** Returns the script, and on a second line how it fails. */
export async function shrink(history: History, error: unknown) {
  let best = { history, error };
  for (let skipped = 0, hasShrunk = false; ;) {
    const next = [...simpler(best.history)].at(skipped);
    if (!next && !hasShrunk) return `${format(best.history)}\n    ${String(best.error)}`;
    if (!next) {
      [skipped, hasShrunk] = [0, false];
      continue;
    }
    const found = await errorOf(next);
    if (found && kindOf(found) === kindOf(error))
      [best, hasShrunk] = [{ history: next, error: found }, true];
    else skipped++;
  }
}
