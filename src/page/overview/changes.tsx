/** What operators have changed through this sidecar. */
import type { VNode } from "preact";
import type { Change } from "../data/answers.js";
import type { Api } from "../data/api.js";
import { usePoll } from "../data/poll.js";
import { counted, moment, someOf, span } from "../format.js";
import { Answer, Empty, Panel } from "../parts/panel.js";
import { KeyLink, Some } from "../parts/small.js";

const EVERY_MS = 5000;
const ASKED = 50;
const SHOWN = 8;

const VERBS = { set: "Set", clear: "Cleared", import: "Imported", forget: "Forgot" };

function Subject({ change: { key, peer, isWholeTable, entries = 0 } }: { change: Change }): VNode {
  if (key !== undefined) return <KeyLink text={key} />;
  if (peer !== undefined) return <span class="name">{peer}</span>;
  return <>{isWholeTable ? "every key" : counted(entries, "key")}</>;
}

function detailsOf({ tables, filters = [], data = {}, expireMs }: Change): string {
  const values = Object.entries(data).map(([field, value]) => `${field}=${value}`);
  return [
    tables.length > 0 && ` in ${someOf(tables)}`,
    filters.length > 0 && ` where ${filters.join(" and ")}`,
    values.length > 0 && ` to ${values.join(" ")}`,
    expireMs && ` for ${span(expireMs)}`,
  ]
    .filter(Boolean)
    .join("");
}

function Line({ change }: { change: Change }): VNode {
  return (
    <li>
      <time class="quiet" dateTime={change.time}>
        {moment(Date.parse(change.time))}
      </time>
      <div>
        {VERBS[change.command]} <Subject change={change} />
        {detailsOf(change)}
        {change.reason && (
          <p class="quiet">
            <bdi>{change.reason}</bdi>
          </p>
        )}
      </div>
      <span class="quiet roomy">by {change.via}</span>
    </li>
  );
}

export function Changes({ api }: { api: Api }): VNode {
  const polled = usePoll({ id: "changes", ask: () => api.changes(ASKED), everyMs: EVERY_MS });
  return (
    <Panel title="Latest changes" note="By operators, through this sidecar">
      <Answer of={polled}>
        {({ changes }) =>
          changes.length === 0 ? (
            <Empty>None yet. What HAProxy's own rules set is not recorded here.</Empty>
          ) : (
            <Some of={changes} count={SHOWN}>
              {(shown) => (
                <ol class="changes">
                  {shown.map((change) => (
                    <Line change={change} />
                  ))}
                </ol>
              )}
            </Some>
          )
        }
      </Answer>
    </Panel>
  );
}
