/** The frame: the header, the verdict, and the view that the address names. */
import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import { useFleet } from "./data/fleet.js";
import { openStatus } from "./data/open-status.js";
import { usePoll } from "./data/poll.js";
import { useSession } from "./data/session.js";
import { KeyView } from "./key/key-view.js";
import { Overview } from "./overview/overview.js";
import { Header } from "./parts/header.js";
import { Lost } from "./parts/panel.js";
import { SignIn } from "./parts/sign-in.js";
import { Verdict } from "./parts/verdict.js";
import { useRoute, type Route } from "./route.js";
import { TableView } from "./table/table-view.js";

const STATUS_EVERY_MS = 3000;

function subjectOf(route: Route): string | undefined {
  if (route.view === "fleet") return undefined;
  return route.view === "key" ? route.key : route.name;
}

export function App(): VNode {
  const route = useRoute();
  const session = useSession();
  const { api } = session;
  const status = usePoll(
    api && { id: "status", ask: () => api.status(), everyMs: STATUS_EVERY_MS },
  );
  // The dearer questions are asked seldom, but must not contradict the verdict meanwhile.
  const revision = status.data?.summary;
  const fleet = useFleet(!api || route.view !== "key", revision);
  const verdict = api ? status : { ...fleet, data: fleet.data && openStatus(fleet.data) };

  const subject = subjectOf(route);
  const main = useRef<HTMLElement>(null);
  const isFirst = useRef(true);
  useEffect(() => {
    document.title = subject ? `${subject} · stickd` : "stickd";
    if (!isFirst.current) {
      // What had the focus is gone, and a keyboard should go on from the new view.
      main.current?.focus({ preventScroll: true });
      scrollTo(0, 0);
    }
    isFirst.current = false;
  }, [route.view, subject, api]);

  return (
    <Lost.Provider value={verdict.failure !== undefined}>
      <Header session={session} />
      <main ref={main} tabIndex={-1}>
        <Verdict verdict={verdict} />
        {route.view === "fleet" && <Overview api={api} fleet={fleet} revision={revision} />}
        {route.view === "table" && (
          <TableView key={route.name} api={api} fleet={fleet} route={route} />
        )}
        {route.view === "key" && <KeyView key={route.key} session={session} text={route.key} />}
        {!api && <SignIn session={session} />}
      </main>
    </Lost.Provider>
  );
}
