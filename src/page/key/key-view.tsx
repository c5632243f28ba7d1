/** One key: every table that has it, and the buttons that ban and unblock it. */
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Found } from "../data/answers.js";
import { usePoll, type Polled } from "../data/poll.js";
import type { Session } from "../data/session.js";
import { someOf } from "../format.js";
import { Answer, Empty, Panel } from "../parts/panel.js";
import { KeyText, TableLink, Title } from "../parts/small.js";
import { useTables } from "../table/fields.js";
import { Ban } from "./ban.js";
import { banTables, marksOf } from "./bans.js";
import { HoldingView } from "./holding.js";
import { OutcomeNote, type Done } from "./outcome.js";
import { Unblock } from "./unblock.js";

const EVERY_MS = 2000;

function Holdings({ found }: { found: Polled<Found> }): VNode {
  const { tables = [] } = found.data ?? {};
  if (tables.length > 0) {
    const panels = tables.map((holding, at) => (
      <Panel key={`${holding.table} ${at}`} title={<TableLink name={holding.table} />}>
        <Answer of={found}>{() => <HoldingView holding={holding} />}</Answer>
      </Panel>
    ));
    return <>{panels}</>;
  }
  return (
    <Panel title="Tables">
      <Answer of={found}>
        {({ searched }) => (
          <Empty>
            {searched.length > 0
              ? `No table holds this key. Searched: ${someOf(searched)}.`
              : "No table can hold such a key. Write it as HAProxy prints it, with \\\\ for a backslash."}
          </Empty>
        )}
      </Answer>
    </Panel>
  );
}

export function KeyView({ session, text }: { session: Session; text: string }): VNode {
  const { api, access } = session;
  const [dialog, setDialog] = useState<"ban" | "unblock">();
  const [done, setDone] = useState<Done>();
  const found = usePoll(
    api && { id: "key", ask: () => api.find(text), everyMs: EVERY_MS, revision: done },
  );
  const tables = useTables(access === "write" ? api : undefined).data;
  const choices = found.data && tables && banTables(tables, found.data);
  const holders = [...new Set(found.data?.tables.map(({ table }) => table))];

  function close(result?: Done): void {
    setDialog(undefined);
    if (result) setDone(result);
  }

  return (
    <>
      <div class="title">
        <Title kind="Key">
          <KeyText text={text} />
        </Title>
        {access === "write" && (
          <div class="actions">
            <button class="danger" disabled={!choices?.length} onClick={() => setDialog("ban")}>
              Ban…
            </button>
            <button disabled={holders.length === 0} onClick={() => setDialog("unblock")}>
              Unblock…
            </button>
          </div>
        )}
        <div class="facts quiet">
          {found.data && marksOf(found.data).map((mark) => <span class="mark">{mark}</span>)}
          {!api && <span>Keys are shown only with a token.</span>}
          {access === "read" && (
            <span>
              This token only reads. To ban or unblock, use the one in <code>--api-token-file</code>
              .
            </span>
          )}
          {choices?.length === 0 && (
            <span>To ban this key, a table that can hold it must store gpt0.</span>
          )}
        </div>
      </div>
      <div role="status" class="spoken">
        {api && done && <OutcomeNote done={done} />}
      </div>
      {api && <Holdings found={found} />}
      {api && choices && dialog === "ban" && (
        <Ban api={api} text={text} tables={choices} onClose={close} />
      )}
      {api && dialog === "unblock" && (
        <Unblock api={api} text={text} tables={holders} onClose={close} />
      )}
    </>
  );
}
