/** Keys by weight, as bars. */
import type { VNode } from "preact";
import type { Value } from "../data/answers.js";
import { figure } from "../format.js";
import { Empty } from "../parts/panel.js";
import { Bar, KeyLink } from "../parts/small.js";

export interface Rank {
  readonly key: string;
  readonly value: Value;
}

export function Ranks({ ranks, ifNone }: { ranks: readonly Rank[]; ifNone: string }): VNode {
  // A key that ends and returns during a ranking can be met twice.
  const values = [...new Map(ranks.map(({ key, value }) => [key, value]))];
  if (values.length === 0) return <Empty>{ifNone}</Empty>;
  const most = Math.max(1, ...values.map(([, value]) => Number(value)));
  return (
    <ol class="ranks">
      {values.map(([key, value]) => (
        <li key={key}>
          <KeyLink text={key} />
          <span class="number">{figure(value)}</span>
          <Bar share={Number(value) / most} />
        </li>
      ))}
    </ol>
  );
}
