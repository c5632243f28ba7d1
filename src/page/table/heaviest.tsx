/**
 * The heaviest keys now. A ranking reads every key, so for a large table they come from the latest
 * minute of its history, which has them ready.
 */
import type { VNode } from "preact";
import { useRef } from "preact/hooks";
import type { Table } from "../data/answers.js";
import { asFailure, type Api } from "../data/api.js";
import { usePoll } from "../data/poll.js";
import { moment } from "../format.js";
import { Answer, Panel } from "../parts/panel.js";
import { Ranks, type Rank } from "./ranks.js";

const EVERY_MS = 2000;
/** These take a few milliseconds to rank. */
const MOST_RANKED_KEYS = 20_000;
const LARGE_RANKING_REST_MS = 30_000;

interface Heavy {
  readonly ranks: Rank[];
  readonly note: string;
}

interface Props {
  api: Api;
  table: Table;
  field: string;
  isRecorded: boolean;
}

async function ranked({ api, table, field }: Props): Promise<Heavy> {
  const { entries } = await api.top(table.name, field);
  const ranks = entries
    .map(({ key, data }) => ({ key, value: data[field] ?? 0 }))
    .filter(({ value }) => value !== 0);
  return { ranks, note: `at ${moment(Date.now())}` };
}

/** The minute before stands in for one that has only just begun. */
async function recorded({ api, table, field }: Props): Promise<Heavy> {
  const { buckets } = await api.history(table.name, { field, since: "1m", step: "minute" });
  const bucket = buckets.findLast(({ top }) => top?.length) ?? buckets.at(-1);
  const note = bucket ? `peaks of the minute ${moment(Date.parse(bucket.time), "minute")}` : "";
  return { ranks: bucket?.top ?? [], note };
}

export function Heaviest(props: Props): VNode {
  const isHistoryOff = useRef(false);
  const isLarge = props.table.entries > MOST_RANKED_KEYS;
  const isRanked = !isLarge || !props.isRecorded || isHistoryOff.current;

  async function ask(): Promise<Heavy> {
    if (isRanked) return ranked(props);
    return recorded(props).catch((error: unknown) => {
      const { code } = asFailure(error);
      isHistoryOff.current = code === "HISTORY_OFF" || code === "NO_HISTORY";
      if (isHistoryOff.current) return ranked(props);
      throw error;
    });
  }

  const longestRestMs = isLarge && isRanked ? LARGE_RANKING_REST_MS : undefined;
  const polled = usePoll({ id: "heaviest", ask, everyMs: EVERY_MS, longestRestMs });
  return (
    <Panel title="Heaviest keys" note={polled.data?.note}>
      <Answer of={polled}>
        {({ ranks }) => <Ranks ranks={ranks} ifNone={`No key has a ${props.field} above 0.`} />}
      </Answer>
    </Panel>
  );
}
