/** A titled part of a view, and the honest showing of an answer that is late, stale or refused. */
import { createContext, type ComponentChildren, type VNode } from "preact";
import { useContext, useId } from "preact/hooks";
import type { Polled } from "../data/poll.js";
import { moment } from "../format.js";

/** The verdict is asked for most often, so it is the first to know that stickd is lost. */
export const Lost = createContext(false);

interface PanelProps {
  title: ComponentChildren;
  /** Beside the title. */
  note?: ComponentChildren;
  children: ComponentChildren;
}

export function Panel({ title, note, children }: PanelProps): VNode {
  const id = useId();
  return (
    <section class="panel" aria-labelledby={id}>
      <div class="heading">
        <h2 id={id}>{title}</h2>
        {note && <span class="quiet">{note}</span>}
      </div>
      {children}
    </section>
  );
}

export function Empty({ children }: { children: ComponentChildren }): VNode {
  return <p class="empty">{children}</p>;
}

interface AnswerProps<Data> {
  of: Polled<Data>;
  children: (data: Data) => ComponentChildren;
}

export function Answer<Data>({ of, children }: AnswerProps<Data>): VNode {
  const { data, failure, atMs = 0 } = of;
  const isStale = useContext(Lost) || failure !== undefined;
  if (data === undefined)
    return <Empty>{failure ? `Not available: ${failure.message}.` : "Loading…"}</Empty>;
  return (
    <>
      {isStale && (
        <p class="stale-note">
          Stale: as of {moment(atMs)}
          {failure?.code && `; ${failure.message}`}
        </p>
      )}
      <div class={isStale ? "answer stale" : "answer"}>{children(data)}</div>
    </>
  );
}
