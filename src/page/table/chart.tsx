/** The chart of a history, and its figures at the cursor, which the arrow keys move too. */
import type { VNode } from "preact";
import { useLayoutEffect, useMemo, useRef, useState } from "preact/hooks";
import uPlot from "uplot";
import type { History } from "../data/answers.js";
import { bucketTime, figure } from "../format.js";
import { KEYS_LAYOUT, LINES, valuesLayout, type Layout } from "./plot.js";
import { timelineOf, type Slot } from "./timeline.js";

const MOVES = new Map(
  Object.entries({
    ArrowLeft: -1,
    ArrowRight: 1,
    PageUp: -10,
    PageDown: 10,
    Home: -Infinity,
    End: Infinity,
  }),
);

interface PlotProps {
  layout: Layout;
  slots: Slot[];
  limit?: number;
  /** Where the keyboard has put the cursor. */
  steered?: number;
  onCursor?: (at: number | undefined) => void;
}

function Plot({ layout, slots, limit, steered, onCursor }: PlotProps): VNode {
  const holder = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | undefined>(undefined);
  useLayoutEffect(() => {
    const element = holder.current;
    if (!element) return undefined;
    const size = (): { width: number; height: number } => ({
      width: element.clientWidth,
      height: layout.height,
    });
    const hooks = { setCursor: [({ cursor }: uPlot) => onCursor?.(cursor.idx ?? undefined)] };
    const options = { ...layout.options, ...size(), hooks };
    const own = (plot.current = new uPlot(options, layout.data(slots, limit), element));
    const sizes = new ResizeObserver(() => own.setSize(size()));
    sizes.observe(element);
    const theme = matchMedia("(prefers-color-scheme: dark)");
    theme.onchange = () => own.redraw();
    return () => {
      theme.onchange = null;
      sizes.disconnect();
      own.destroy();
    };
  }, [layout]);
  useLayoutEffect(() => plot.current?.setData(layout.data(slots, limit)), [slots, limit]);
  useLayoutEffect(() => {
    const own = plot.current;
    const slot = steered === undefined ? undefined : slots.at(steered);
    if (slot) own?.setCursor({ left: own.valToPos(slot.atMs / 1000, "x"), top: 0 });
  }, [steered, slots]);
  return <div ref={holder} class="plot" />;
}

function Reading({
  name,
  label = name,
  value,
}: {
  name: string;
  label?: string;
  value?: number;
}): VNode {
  return (
    <span class={`reading ${name}`}>
      <span class="quiet">{label}</span> {figure(value)}{" "}
    </span>
  );
}

interface Props {
  history: History;
  isLog: boolean;
  onPick: (atMs: number) => void;
}

export function Chart({ history, isLog, onPick }: Props): VNode {
  const slots = useMemo(() => timelineOf(history), [history]);
  const layout = useMemo(() => valuesLayout(isLog), [isLog]);
  const [cursor, setCursor] = useState<number>();
  // A time and not a place, since the slots move on as time passes.
  const [steeredMs, setSteeredMs] = useState<number>();
  const steered =
    steeredMs === undefined
      ? undefined
      : Math.max(
          0,
          slots.findLastIndex((slot) => slot.atMs <= steeredMs),
        );
  const at = Math.min(steered ?? cursor ?? Infinity, slots.length - 1);
  const { atMs, bucket } = slots[at];
  const limit = history.limit?.value;

  function onKeyDown(event: KeyboardEvent): void {
    if (event.key === "Enter") onPick(atMs);
    const move = MOVES.get(event.key);
    if (move === undefined || event.altKey) return;
    event.preventDefault();
    const next = Math.max(0, Math.min(slots.length - 1, at + move));
    setSteeredMs(slots[next].atMs);
  }

  return (
    <div class="chart">
      {/* Spoken only while the keyboard steers it, or every new minute would be read out. */}
      <p class="readings" aria-live={steered === undefined ? "off" : "polite"} aria-atomic>
        <b>
          {bucketTime(atMs, history.stepMs)}
          {at === slots.length - 1 && " so far"}{" "}
        </b>
        {bucket ? (
          <>
            {LINES.map((name) => (
              <Reading name={name} value={bucket[name]} />
            ))}
            <Reading name="keys" value={bucket.keys} />
            {limit !== undefined && <Reading name="limit" label="over" value={bucket.over} />}
          </>
        ) : (
          <span class="quiet">nothing was recorded</span>
        )}
      </p>
      <div
        role="application"
        aria-label="Chart of the history. Arrow keys move in time, and Enter lists the heaviest keys."
        tabIndex={0}
        onKeyDown={onKeyDown}
        onBlur={() => setSteeredMs(undefined)}
        onMouseMove={() => setSteeredMs(undefined)}
        // uPlot keeps a click from going further.
        onMouseUp={({ button }) => button === 0 && onPick(atMs)}
      >
        <Plot layout={layout} slots={slots} limit={limit} steered={steered} onCursor={setCursor} />
        <p class="quiet">Active keys{limit !== undefined && ", and those over the limit"}</p>
        <Plot layout={KEYS_LAYOUT} slots={slots} steered={steered} />
      </div>
      <p class="quiet">
        Choose a time for its heaviest keys. Where nothing was recorded, there is a gap.
      </p>
    </div>
  );
}
