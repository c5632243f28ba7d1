/** The small pieces that several views share. */
import type { ComponentChildren, VNode } from "preact";
import { useState } from "preact/hooks";
import { figure } from "../format.js";
import { hrefOf } from "../route.js";

export function KeyText({ text }: { text: string }): VNode {
  return text === "" ? <i>the empty key</i> : <span class="name">{text}</span>;
}

export function KeyLink({ text }: { text: string }): VNode {
  return (
    <a href={hrefOf({ view: "key", key: text })}>
      <KeyText text={text} />
    </a>
  );
}

export function TableLink({ name }: { name: string }): VNode {
  return (
    <a class="name" href={hrefOf({ view: "table", name })}>
      {name}
    </a>
  );
}

/** Always beside its figure, so a screen reader can do without it. */
export function Bar({ share, isHigh = false }: { share: number; isHigh?: boolean }): VNode {
  // An object is set through the CSSOM, which the Content-Security-Policy allows.
  const width = share > 0 ? `max(2px, ${100 * Math.min(1, share)}%)` : "0";
  return (
    <span class={isHigh ? "bar high" : "bar"} aria-hidden="true">
      <span style={{ width }} />
    </span>
  );
}

export function Title({ kind, children }: { kind: string; children: ComponentChildren }): VNode {
  return (
    <div>
      <nav class="quiet" aria-label="Breadcrumb">
        <a href="#/">Fleet</a> › {kind}
      </nav>
      <h1>{children}</h1>
    </div>
  );
}

interface SomeProps<Item> {
  of: readonly Item[];
  count: number;
  children: (items: readonly Item[]) => ComponentChildren;
}

/** The first of a long list, and the rest on request. */
export function Some<Item>({ of, count, children }: SomeProps<Item>): VNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <>
      {children(isOpen ? of : of.slice(0, count))}
      {of.length > count && (
        <button class="more" aria-expanded={isOpen} onClick={() => setOpen(!isOpen)}>
          {isOpen ? "Show fewer" : `Show all ${figure(of.length)}`}
        </button>
      )}
    </>
  );
}
