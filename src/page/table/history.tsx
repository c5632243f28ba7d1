/** A field's history: the choice of span, the limit to try, the chart, and who was heaviest when. */
import type { VNode } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { History } from "../data/answers.js";
import type { Api } from "../data/api.js";
import { usePoll } from "../data/poll.js";
import { bucketTime, counted, figure, span } from "../format.js";
import { Choice } from "../parts/choice.js";
import { Answer, Empty, Panel } from "../parts/panel.js";
import { adjust, type TableRoute } from "../route.js";
import { Chart } from "./chart.js";
import { Ranks } from "./ranks.js";

const SPANS = new Map([
  ["1h", "Last hour"],
  ["6h", "Last 6 hours"],
  ["1d", "Last day"],
  ["7d", "Last week"],
  ["30d", "Last month"],
  ["365d", "Last year"],
]);
const USUAL_SPAN = "1h";
const USUAL_EVERY_MS = 5000;
const OTHER_EVERY_MS = 20_000;
const TYPING_PAUSE_MS = 300;
const MAX_LIMIT = 2 ** 32 - 1;

function stepName(stepMs: number): string {
  return stepMs < 3_600_000 ? "minute" : stepMs < 86_400_000 ? "hour" : "day";
}

function parseLimit(written = ""): number | undefined {
  return /^\d+$/.test(written) && Number(written) <= MAX_LIMIT ? Number(written) : undefined;
}

function LimitInput({ route }: { route: TableRoute }): VNode {
  const { limit = "" } = route;
  const [typed, setTyped] = useState(limit);
  useEffect(() => setTyped(limit), [limit]);
  useEffect(() => {
    if (typed === limit) return undefined;
    const timer = setTimeout(
      () => adjust({ ...route, limit: typed || undefined }),
      TYPING_PAUSE_MS,
    );
    return () => clearTimeout(timer);
  }, [typed, limit, route.since, route.scale]);
  return (
    <label>
      Try a limit
      <input
        class="short"
        inputMode="numeric"
        autocomplete="off"
        value={typed}
        onInput={({ currentTarget }) => setTyped(currentTarget.value.trim())}
      />
    </label>
  );
}

function describeLimit({ limit, stepMs }: History): string {
  if (!limit) return "";
  const { value, countedAbove, mostKeys, buckets, first, last } = limit;
  const rounded = countedAbove < value ? `, counted as ${figure(countedAbove)},` : "";
  const start = `A limit of ${figure(value)}${rounded} would have hit`;
  if (!first || !last) return `${start} no key.`;
  const [from, to] = [first, last].map((time) => bucketTime(Date.parse(time), stepMs));
  const step = stepName(stepMs);
  if (buckets === 1) return `${start} ${counted(mostKeys, "key")}, in the ${step} ${from}.`;
  return `${start} ${counted(mostKeys, "key")} in the worst minute. It was passed in ${counted(buckets, step)}, from ${from} to ${to}.`;
}

interface Subject {
  api: Api;
  name: string;
  field: string;
}

/** Asked for only now, since the keys of a whole span would make every answer many times larger. */
function HeaviestThen(props: Subject & { atMs: number; history: History }): VNode {
  const { api, name, field, atMs, history } = props;
  const { stepMs } = history;
  const since = `${Math.ceil((Date.parse(history.to) - atMs + stepMs) / 60_000)}m`;
  const polled = usePoll({
    id: `${atMs} ${stepMs}`,
    ask: () => api.history(name, { field, since, step: stepName(stepMs) }),
    everyMs: Infinity,
    // Until its time is over, it is asked for with the chart.
    revision: Math.min(Date.parse(history.to), atMs + stepMs),
  });
  return (
    <section class="then" aria-label="Heaviest then">
      <h3>
        Heaviest in the {stepName(stepMs)} {bucketTime(atMs, stepMs)}
      </h3>
      <Answer of={polled}>
        {({ buckets }) => {
          const { keys = 0, top = [] } =
            buckets.find(({ time }) => Date.parse(time) === atMs) ?? {};
          const ifNone = keys > 0 ? "Its keys are not kept." : "No key was recorded.";
          return <Ranks ranks={top} ifNone={ifNone} isFromHistory />;
        }}
      </Answer>
    </section>
  );
}

export function HistoryPanel({ route, ...subject }: Subject & { route: TableRoute }): VNode {
  const { api, name, field } = subject;
  const { since = USUAL_SPAN, limit: written } = route;
  const limit = parseLimit(written);
  const [picked, setPicked] = useState<{ since: string; atMs: number }>();
  const polled = usePoll({
    id: since,
    ask: () => api.history(name, { field, since, limit, top: 0 }),
    everyMs: since === USUAL_SPAN ? USUAL_EVERY_MS : OTHER_EVERY_MS,
    revision: limit,
  });
  const { data, failure } = polled;
  if (failure?.code === "HISTORY_OFF") {
    return (
      <Panel title="History">
        <Empty>
          stickd runs with <code>--no-history</code>.
        </Empty>
      </Panel>
    );
  }
  const period = data?.periodMs ? ` over ${span(data.periodMs)}` : "";
  const note = data && `each key's peak ${field}${period}, by the ${stepName(data.stepMs)}`;
  const isLog = route.scale === "log";
  return (
    <Panel title="History" note={note}>
      <div class="controls padded">
        <Choice
          label="Span"
          options={[...new Set([...SPANS.keys(), since])]}
          chosen={since}
          nameOf={(each) => SPANS.get(each) ?? `Last ${each}`}
          onChoose={(chosen) => adjust({ ...route, since: chosen })}
        />
        <Choice
          label="Scale"
          options={[undefined, "log"]}
          chosen={isLog ? "log" : undefined}
          nameOf={(scale) => (scale ? "Log" : "Linear")}
          onChoose={(scale) => adjust({ ...route, scale })}
        />
        <LimitInput route={route} />
      </div>
      <p role="status" class="trial">
        {written && limit === undefined
          ? `A limit is a whole number, up to ${figure(MAX_LIMIT)}.`
          : data && describeLimit(data)}
      </p>
      <Answer of={polled}>
        {(history) =>
          history.buckets.length === 0 ? (
            <Empty>Nothing was recorded in this span.</Empty>
          ) : (
            <Chart history={history} isLog={isLog} onPick={(atMs) => setPicked({ since, atMs })} />
          )
        }
      </Answer>
      {data && picked?.since === since && (
        <HeaviestThen {...subject} atMs={picked.atMs} history={data} />
      )}
    </Panel>
  );
}
