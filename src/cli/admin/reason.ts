/** `--reason`, which every command that changes the fleet takes. */
import { InvalidArgumentError, Option } from "commander";
import { isReason, REASON_RULE } from "../../admin/changes/origin.js";

export function reasonOption(): Option {
  return new Option("--reason <text>", 'why, for "stickd show changes"').argParser((text) => {
    if (isReason(text)) return text;
    throw new InvalidArgumentError(`Expected ${REASON_RULE}.`);
  });
}
