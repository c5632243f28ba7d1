/** How far a change got. */
import type { VNode } from "preact";
import type { Outcome } from "../data/answers.js";
import { counted, someOf } from "../format.js";

export interface Done {
  readonly what: string;
  readonly outcome: Outcome;
}

export function OutcomeNote({ done: { what, outcome } }: { done: Done }): VNode {
  const { stored, applied, pending, elsewhere = [], warnings = [] } = outcome;
  const total = applied.length + pending.length + elsewhere.length;
  const isEverywhere = total > 0 && applied.length === total;
  const reach = isEverywhere
    ? "Every node has it"
    : `${applied.length} of ${counted(total, "node")} confirmed it`;
  const notes = [
    applied.length > 0 && `Applied: ${someOf(applied)}.`,
    pending.length > 0 && `Pending: ${someOf(pending)}. stickd sends it as soon as it can.`,
    elsewhere.length > 0 && `On its way to other sites: ${someOf(elsewhere)}.`,
    !stored && "It is not on stickd's disk, so a restart of stickd would undo it.",
    ...warnings,
  ];
  return (
    <div class={`verdict ${stored && total > 0 && pending.length === 0 ? "good" : "warn"}`}>
      <p class="state">
        {what} {reach}.
      </p>
      {notes.filter(Boolean).map((note) => (
        <p class="quiet">{note}</p>
      ))}
    </div>
  );
}
