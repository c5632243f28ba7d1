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
import { isCut, Ranks, type Rank } from "./ranks.js";

const EVERY_MS = 3000;
/** These take a few milliseconds to rank. */
const MOST_RANKED_KEYS = 20_000;
const LARGE_RANKING_REST_MS = 30_000;

interface Heavy {
  readonly ranks: Rank[];
  readonly note: string;
  readonly ifNone: string;
}

interface Props {
  api: Api;
  table: Table;
  field: string;
  isRecorded: boolean;
}

async function ranked(props: Props): Promise<Heavy> {
  const { entries, field } = await props.api.top(props.table.name, props.field);
  const ranks = entries
    .map(({ key, data }) => ({ key, value: data[field] ?? 0 }))
    .filter(({ value }) => value !== 0);
  return { ranks, note: `at ${moment(Date.now())}`, ifNone: `No key has a ${field} above 0.` };
}

/**
 * The minute before stands in for one that has only just begun. `undefined` if the history cannot
 * name the keys.
 */
async function recorded({ api, table, field }: Props): Promise<Heavy | undefined> {
  try {
    const { buckets } = await api.history(table.name, { field, since: "1m", step: "minute" });
    const bucket = buckets.findLast(({ top }) => top?.length);
    const ranks = bucket?.top ?? [];
    if (ranks.some(isCut)) return undefined;
    const note = bucket ? `peaks of the minute ${moment(Date.parse(bucket.time), "minute")}` : "";
    return { ranks, note, ifNone: "No key was active in this minute or the last." };
  } catch (error) {
    const { code } = asFailure(error);
    if (code === "HISTORY_OFF" || code === "NO_HISTORY") return undefined;
    throw error;
  }
}

export function Heaviest(props: Props): VNode {
  const hasHistoryFailed = useRef(false);
  const isLarge = props.table.entries > MOST_RANKED_KEYS;
  const triesHistory = isLarge && props.isRecorded;

  async function ask(): Promise<Heavy> {
    const heavy = triesHistory ? await recorded(props) : undefined;
    hasHistoryFailed.current = triesHistory && !heavy;
    return heavy ?? ranked(props);
  }

  const isDear = isLarge && (!triesHistory || hasHistoryFailed.current);
  const longestRestMs = isDear ? LARGE_RANKING_REST_MS : undefined;
  const polled = usePoll({ id: "heaviest", ask, everyMs: EVERY_MS, longestRestMs });
  return (
    <Panel title="Heaviest keys" note={polled.data?.note}>
      <Answer of={polled}>{({ ranks, ifNone }) => <Ranks ranks={ranks} ifNone={ifNone} />}</Answer>
    </Panel>
  );
}
