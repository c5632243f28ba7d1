/** One table: its figures, its history, and its heaviest keys. */
import type { VNode } from "preact";
import type { Table } from "../data/answers.js";
import type { Api } from "../data/api.js";
import type { Fleet, FleetTable } from "../data/fleet.js";
import type { Polled } from "../data/poll.js";
import { counted, percent, perSecond, span } from "../format.js";
import { Choice } from "../parts/choice.js";
import { Answer } from "../parts/panel.js";
import { Title } from "../parts/small.js";
import { adjust, type TableRoute } from "../route.js";
import { canRank, hasHistory, isSummed, useTables, usualField } from "./fields.js";
import { Heaviest } from "./heaviest.js";
import { HistoryPanel } from "./history.js";

const BACKEND = "backend:";

/** A link that was written by hand may have `t` or `peers/t` for `/t`, and `backend:t` for `t`. */
function find<Named extends { name: string }>(
  tables: readonly Named[] | undefined,
  written: string,
): Named | undefined {
  const meant = written.startsWith(BACKEND)
    ? written.slice(BACKEND.length)
    : `/${written.slice(written.indexOf("/") + 1)}`;
  return tables?.find(({ name }) => name === written) ?? tables?.find(({ name }) => name === meant);
}

function Facts({ figures, table }: { figures: FleetTable; table?: Table }): VNode {
  const { role, entries, fill, received, sent } = figures;
  const facts = [
    `${role} table`,
    table?.keyType && `type ${table.keyType}`,
    table && (table.expireMs === 0 ? "no expire" : `expire ${span(table.expireMs)}`),
    counted(entries, "key"),
    fill !== undefined && `${percent(fill)} full`,
    received && `updates in ${perSecond(received)}`,
    sent && `updates out ${perSecond(sent)}`,
  ];
  return <span class="quiet">{facts.filter(Boolean).join(" · ")}</span>;
}

interface Props {
  api?: Api;
  fleet: Polled<Fleet>;
  route: TableRoute;
}

export function TableView({ api, fleet, route }: Props): VNode {
  const tables = useTables(api);
  const table = find(tables.data, route.name);
  const fields = table?.fields.filter(canRank) ?? [];
  const field = fields.find((each) => each === route.field) ?? usualField(fields);
  const isIgnored = table?.role === "ignored";
  const isRecorded = table && field && isSummed(table) && hasHistory(field);
  return (
    <>
      <div class="title">
        <Title kind="Table">
          <span class="name">{table?.name ?? route.name}</span>
        </Title>
        {fields.length > 1 && (
          <Choice
            label="Field"
            options={fields}
            chosen={field}
            onChoose={(chosen) => adjust({ ...route, field: chosen, limit: undefined })}
          />
        )}
        <div class="facts">
          <Answer of={fleet}>
            {(data) => {
              const figures = find(data.tables, route.name);
              if (figures) return <Facts figures={figures} table={table} />;
              // The metrics leave it out.
              if (isIgnored) return <span class="quiet">ignored table</span>;
              return <span class="quiet">stickd holds no table of this name.</span>;
            }}
          </Answer>
        </div>
      </div>
      {api && !tables.data && <Answer of={tables}>{() => null}</Answer>}
      {api && table && field && (
        <div key={field} class={isRecorded ? "columns" : "column"}>
          <Heaviest api={api} table={table} field={field} isRecorded={Boolean(isRecorded)} />
          {isRecorded ? (
            <HistoryPanel api={api} name={table.name} field={field} route={route} />
          ) : (
            <p class="quiet">History is kept for the rates and conn_cur of summed tables.</p>
          )}
        </div>
      )}
      {table && !field && (
        <p class="quiet">
          {isIgnored
            ? "The nodes have it, but stickd holds none of its keys."
            : "It has no number to rank keys by. Search for a key above."}
        </p>
      )}
    </>
  );
}
