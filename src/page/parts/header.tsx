/** The way home, the search for a key, and what the token allows. */
import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import type { Session } from "../data/session.js";
import { go } from "../route.js";
import { TOKEN_INPUT } from "./sign-in.js";

const ALLOWS = { read: "Read only", write: "Full access" };

/** Pasted keys bring spaces along. One that belongs to the key is written `\ `. */
function trimmed(typed: string): string {
  const text = typed.trim();
  const isCut = text.replaceAll("\\\\", "").endsWith("\\") && typed.endsWith(" ");
  return isCut ? `${text} ` : text;
}

function Search(): VNode {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    function onKey(event: KeyboardEvent): void {
      const isTyping = document.activeElement?.matches("input, select") ?? false;
      if (event.key !== "/" || event.ctrlKey || event.metaKey || isTyping) return;
      event.preventDefault();
      input.current?.focus();
    }
    addEventListener("keydown", onKey);
    return () => removeEventListener("keydown", onKey);
  }, []);

  function find(event: Event): void {
    event.preventDefault();
    if (!input.current) return;
    const key = trimmed(input.current.value);
    input.current.value = "";
    if (key !== "") go({ view: "key", key });
  }

  return (
    <form role="search" onSubmit={find}>
      <input
        ref={input}
        type="search"
        aria-label="Find a key"
        aria-keyshortcuts="/"
        placeholder="Find a key, such as 192.0.2.1"
        autocomplete="off"
        autocapitalize="off"
        spellcheck={false}
      />
      <button>Find</button>
    </form>
  );
}

export function Header({ session: { api, access, signOut } }: { session: Session }): VNode {
  return (
    <header>
      <a class="brand" href="#/">
        <img src="icon.svg" alt="" width={24} height={24} />
        stickd
      </a>
      <Search />
      <div class="access">
        <span class="quiet">{api ? access && ALLOWS[access] : "Metrics only"}</span>
        {api ? (
          <button onClick={signOut}>Forget token</button>
        ) : (
          <button onClick={() => document.getElementById(TOKEN_INPUT)?.focus()}>Enter token</button>
        )}
      </div>
    </header>
  );
}
