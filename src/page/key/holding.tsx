/** What one table holds of a key: the fleet's values, and each node's share. */
import type { VNode } from "preact";
import type { Data, Holding } from "../data/answers.js";
import { expiry, figure, percent, span } from "../format.js";
import { Bar, Some } from "../parts/small.js";
import { usualField } from "../table/fields.js";

const PARTS_SHOWN = 10;

function Values({ fields, data }: { fields: string[]; data: Data }): VNode {
  return (
    <>
      {fields.map((field) => (
        <td class="number">{figure(data[field])}</td>
      ))}
    </>
  );
}

function Shares({ holding: { fields, entry } }: { holding: Holding }): VNode {
  const { parts = [] } = entry;
  const counts = fields.filter((each) => !/^(gpt|server_)/.test(each));
  const field = usualField(counts.filter((each) => parts.some(({ data }) => data[each])));
  const weightOf = (data: Data): number => Number(data[field ?? ""] ?? 0);
  const total = parts.reduce((sum, { data }) => sum + weightOf(data), 0);
  const sorted = parts.toSorted((a, b) => weightOf(b.data) - weightOf(a.data));
  return (
    <Some of={sorted} count={PARTS_SHOWN}>
      {(shown) => (
        <div class="scrolls">
          <table>
            <thead>
              <tr>
                <th>Node</th>
                {fields.map((each) => (
                  <th class="number">{each}</th>
                ))}
                {total > 0 && <th class="number">Share</th>}
                {total > 0 && <th class="roomy">of {field}</th>}
                <th class="number roomy">Expires</th>
              </tr>
            </thead>
            <tbody>
              <tr class="total">
                <th scope="row">The fleet</th>
                <Values fields={fields} data={entry.data} />
                {total > 0 && <td />}
                {total > 0 && <td class="roomy" />}
                <td class="number roomy">{expiry(entry.expireMs)}</td>
              </tr>
              {shown.map(({ peer, data, expireMs }) => (
                <tr key={peer}>
                  <th scope="row" class="name">
                    {peer}
                  </th>
                  <Values fields={fields} data={data} />
                  {total > 0 && <td class="number">{percent(weightOf(data) / total)}</td>}
                  {total > 0 && (
                    <td class="gauge roomy">
                      <Bar share={weightOf(data) / total} />
                    </td>
                  )}
                  <td class="number quiet roomy">{expiry(expireMs)}</td>
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
    </Some>
  );
}

/** The API puts what is not a node's name in parentheses, as in `(an operator)`. */
function author(name: string): string {
  return name.replace(/^\((.* .*)\)$/, "$1");
}

export function HoldingView({ holding }: { holding: Holding }): VNode {
  const { expireMs, setBy, reason, tags = [] } = holding.entry;
  return (
    <>
      <Shares holding={holding} />
      <div class="remarks quiet">
        <p class="cramped">Expires {expiry(expireMs)}.</p>
        {setBy && <p>Last written by {author(setBy)}.</p>}
        {tags.map((tag) => (
          <p>
            {tag.field} was set by {author(tag.setBy)}, {span(tag.ageMs)} ago.
          </p>
        ))}
        {reason && (
          <p>
            Reason: <bdi>{reason.text}</bdi>
          </p>
        )}
      </div>
    </>
  );
}
