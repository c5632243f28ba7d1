/** The dialog that bans a key. */
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Api } from "../data/api.js";
import { span } from "../format.js";
import { Choice } from "../parts/choice.js";
import { KeyText } from "../parts/small.js";
import { durationsFor, usualDuration, type BanTable } from "./bans.js";
import { ChangeDialog, type Closing } from "./change-dialog.js";
import type { Done } from "./outcome.js";

interface Props extends Closing {
  api: Api;
  text: string;
  tables: BanTable[];
}

function lasting(spanMs: number): string {
  return spanMs === 0 ? "until it is unblocked" : `for ${span(spanMs)}`;
}

function usualBan(table: BanTable): { table: BanTable; field: string; spanMs: number } {
  return { table, field: table.fields[0], spanMs: usualDuration(table) };
}

export function Ban({ api, text, tables: current, onClose }: Props): VNode {
  // The choices must not change under the operator's hand.
  const [tables] = useState(current);
  const [ban, setBan] = useState(usualBan(tables[0]));
  const { table, field, spanMs } = ban;

  async function act(reason?: string): Promise<Done> {
    const change = { data: { [field]: 1 }, ttlMs: spanMs || undefined, reason };
    const outcome = await api.set(table.name, text, change);
    return { what: `Set ${field}=1 in ${table.name} ${lasting(outcome.expireMs)}.`, outcome };
  }

  return (
    <ChangeDialog
      title={
        <>
          Ban <KeyText text={text} />?
        </>
      }
      effect={
        <>
          This sets <code>{field}</code> to 1 in <span class="name">{table.name}</span> on every
          node, {lasting(spanMs)}. It refuses the client where a rule in haproxy.cfg reads that.
        </>
      }
      confirm="Confirm ban"
      isHarsh
      act={act}
      onClose={onClose}
    >
      {tables.length > 1 && (
        <Choice
          label="Table"
          options={tables}
          chosen={table}
          nameOf={({ name }) => name}
          onChoose={(chosen) => setBan(usualBan(chosen))}
        />
      )}
      {table.fields.length > 1 && (
        <Choice
          label="Field"
          options={table.fields}
          chosen={field}
          onChoose={(chosen) => setBan({ ...ban, field: chosen })}
        />
      )}
      <Choice
        label="Duration"
        options={durationsFor(table)}
        chosen={spanMs}
        nameOf={(each) =>
          each === 0
            ? "Until unblocked"
            : span(each) + (each === table.expireMs ? " (the table's expire)" : "")
        }
        onChoose={(chosen) => setBan({ ...ban, spanMs: chosen })}
      />
    </ChangeDialog>
  );
}
