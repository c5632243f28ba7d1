/** Keys by weight, as bars. */
import type { VNode } from "preact";
import type { Value } from "../data/answers.js";
import { figure } from "../format.js";
import { Empty } from "../parts/panel.js";
import { Bar, KeyLink, KeyText } from "../parts/small.js";

export interface Rank {
  readonly key: string;
  readonly value: Value;
}

/** In the history, a longer key is one that was cut. */
const LONGEST_WHOLE_KEY = 128;

/** For a key from the history. One that was cut cannot be found, and a ban of it would hit no one. */
export function isCut({ key }: Rank): boolean {
  return key.length > LONGEST_WHOLE_KEY;
}

interface Props {
  ranks: readonly Rank[];
  ifNone: string;
  isFromHistory?: boolean;
}

export function Ranks({ ranks, ifNone, isFromHistory = false }: Props): VNode {
  // A key that ends and returns during a ranking can be met twice.
  const values = [...new Map(ranks.map(({ key, value }) => [key, value]))];
  if (values.length === 0) return <Empty>{ifNone}</Empty>;
  const most = Math.max(1, ...values.map(([, value]) => Number(value)));
  return (
    <ol class="ranks">
      {values.map(([key, value]) => (
        <li key={key}>
          {isFromHistory && isCut({ key, value }) ? <KeyText text={key} /> : <KeyLink text={key} />}
          <span class="number">{figure(value)}</span>
          <Bar share={Number(value) / most} />
        </li>
      ))}
    </ol>
  );
}
