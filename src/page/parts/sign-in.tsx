/** Asks for a token, and says where one comes from. */
import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import type { Session } from "../data/session.js";
import { Panel } from "./panel.js";

export const TOKEN_INPUT = "token";

const COMMANDS = `(umask 077; openssl rand -hex 32 > token)
stickd serve --api-token-file token`;

export function SignIn({ session: { refusal, signIn } }: { session: Session }): VNode {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    if (refusal) input.current?.focus();
  }, [refusal]);

  function submit(event: Event): void {
    event.preventDefault();
    void signIn(input.current?.value ?? "");
  }

  return (
    <Panel title="See more with a token">
      <div class="prose">
        <p>
          Without one, this page shows only what <code>/metrics</code> does. The token in stickd's{" "}
          <code>--api-read-token-file</code> adds keys, history, changes and the full verdict. The
          one in <code>--api-token-file</code> can also ban and unblock.
        </p>
        <form class="controls" onSubmit={submit}>
          <label class="wide">
            Token
            <input ref={input} id={TOKEN_INPUT} type="password" autocomplete="off" required />
          </label>
          <button class="primary">Use token</button>
        </form>
        {refusal && (
          <p role="alert" class="failure">
            {refusal}
          </p>
        )}
        <p class="quiet">It stays in this tab. If stickd has none yet, add one to its flags:</p>
        <pre>{COMMANDS}</pre>
      </div>
    </Panel>
  );
}
