/** The token. It is kept for this tab alone, and leaves it only in the Authorization header. */
import { useMemo, useState } from "preact/hooks";
import type { Access } from "./answers.js";
import { Api, asFailure, type Failure } from "./api.js";
import { usePoll } from "./poll.js";

const ITEM = "stickd-token";

export interface Session {
  readonly api?: Api;
  /** Absent until stickd has said. */
  readonly access?: Access;
  /** Why the last token was not taken, or is no longer. */
  readonly refusal?: string;
  readonly signIn: (token: string) => Promise<void>;
  readonly signOut: () => void;
}

/** A browser may forbid storage. The token then lasts until the page is loaded again. */
function withStorage<Result>(use: (storage: Storage) => Result): Result | undefined {
  try {
    return use(sessionStorage);
  } catch {
    return undefined;
  }
}

function explain({ code, message }: Failure, wrong: string): string {
  if (code === "API_OFF") return "This stickd has no token. Restart it with one, as shown below.";
  return code === "UNAUTHORIZED" ? wrong : `The token could not be checked: ${message}.`;
}

export function useSession(): Session {
  const [token, setToken] = useState(withStorage((storage) => storage.getItem(ITEM)) ?? undefined);
  const [refusal, setRefusal] = useState<string>();

  function keep(next: string | undefined, why?: string): void {
    withStorage((storage) => (next ? storage.setItem(ITEM, next) : storage.removeItem(ITEM)));
    setToken(next);
    setRefusal(why);
  }

  async function signIn(typed: string): Promise<void> {
    const next = typed.trim();
    if (!/^[!-~]+$/.test(next)) {
      setRefusal("A token is one word of printable ASCII.");
      return;
    }
    try {
      await new Api(next, () => undefined).access();
      keep(next);
    } catch (error) {
      setRefusal(explain(asFailure(error), "That is not one of this stickd's tokens."));
    }
  }

  const api = useMemo(() => {
    const drop = (failure: Failure): void =>
      keep(undefined, explain(failure, "stickd no longer takes that token."));
    return token ? new Api(token, drop) : undefined;
  }, [token]);
  const { data } = usePoll(api && { id: "access", ask: () => api.access(), everyMs: 60_000 });
  return { api, access: data?.access, refusal, signIn, signOut: () => keep(undefined) };
}
