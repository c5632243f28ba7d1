/** The verdict at the top of every view, or that there is none because stickd is lost. */
import type { VNode } from "preact";
import type { Status } from "../data/answers.js";
import type { Polled } from "../data/poll.js";
import { counted, moment } from "../format.js";

/** More would push the view off the screen, so they are folded. */
const PROBLEMS_SHOWN = 3;

function Problems({ problems }: Pick<Status, "problems">): VNode {
  return (
    <ul>
      {problems.map(({ message, fix }, at) => (
        <li key={at}>
          {message}
          {fix && <div class="quiet">Fix: {fix}</div>}
        </li>
      ))}
    </ul>
  );
}

export function Verdict({ verdict: { data, failure, atMs } }: { verdict: Polled<Status> }): VNode {
  const tone = failure ? "bad" : !data ? "idle" : data.ok ? "good" : "warn";
  const { problems = [], omitted = 0 } = failure ? {} : (data ?? {});
  const rest = problems.slice(PROBLEMS_SHOWN);
  return (
    <section class={`verdict ${tone}`} aria-label="Verdict">
      <p role="status" class="state">
        {failure ? `No verdict: ${failure.message}.` : (data?.summary ?? "Asking stickd…")}
      </p>
      {failure && (
        <p class="quiet">
          {atMs !== undefined && `It last answered at ${moment(atMs)}, so all below is stale. `}
          The page keeps trying.
        </p>
      )}
      {problems.length > 0 && <Problems problems={problems.slice(0, PROBLEMS_SHOWN)} />}
      {rest.length > 0 && (
        <details>
          <summary>{counted(rest.length + omitted, "more problem")}</summary>
          <Problems problems={rest} />
          {omitted > 0 && <p class="quiet">And {omitted} more of the same kinds.</p>}
        </details>
      )}
    </section>
  );
}
