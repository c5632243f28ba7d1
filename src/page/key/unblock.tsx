/** The dialog that clears a key, from every table as `stickd clear key` does, or from one. */
import type { VNode } from "preact";
import { useState } from "preact/hooks";
import type { Api } from "../data/api.js";
import { someOf } from "../format.js";
import { Choice } from "../parts/choice.js";
import { KeyText } from "../parts/small.js";
import { ChangeDialog, type Closing } from "./change-dialog.js";
import type { Done } from "./outcome.js";

interface Props extends Closing {
  api: Api;
  text: string;
  /** Those that hold it. */
  tables: string[];
}

export function Unblock({ api, text, tables: current, onClose }: Props): VNode {
  const [tables] = useState(current);
  const [table, setTable] = useState<string>();

  async function act(reason?: string): Promise<Done> {
    const outcome = await api.clear(table, text, reason);
    const isGone = outcome.tables.length === 0;
    const what = isGone ? "It had gone already." : `Cleared from ${someOf(outcome.tables)}.`;
    return { what, outcome };
  }

  return (
    <ChangeDialog
      title={
        <>
          Unblock <KeyText text={text} />?
        </>
      }
      effect={`This removes the key from ${table ?? "every table"} on every node: its bans, counts and stickiness there.`}
      confirm="Confirm unblock"
      act={act}
      onClose={onClose}
    >
      {tables.length > 1 && (
        <Choice
          label="Clear from"
          options={[undefined, ...tables]}
          chosen={table}
          nameOf={(name) => name ?? "Every table"}
          onChoose={setTable}
        />
      )}
    </ChangeDialog>
  );
}
