/** Asks for a reason and a confirmation, then makes one change. */
import type { ComponentChildren, VNode } from "preact";
import { useId, useLayoutEffect, useRef, useState } from "preact/hooks";
import { asFailure, type Failure } from "../data/api.js";
import type { Done } from "./outcome.js";

const MAX_REASON_LENGTH = 200;

export interface Closing {
  /** With what was done, if anything. */
  onClose: (done?: Done) => void;
}

interface Props extends Closing {
  title: ComponentChildren;
  /** What confirming will do, in a sentence. */
  effect: ComponentChildren;
  confirm: string;
  isHarsh?: boolean;
  act: (reason: string | undefined) => Promise<Done>;
  /** The choices. */
  children: ComponentChildren;
}

export function ChangeDialog(props: Props): VNode {
  const { title, effect, confirm, isHarsh, act, onClose, children } = props;
  const id = useId();
  const dialog = useRef<HTMLDialogElement>(null);
  const reason = useRef<HTMLInputElement>(null);
  const [isBusy, setBusy] = useState(false);
  const [failure, setFailure] = useState<Failure>();
  useLayoutEffect(() => dialog.current?.showModal(), []);

  /** The browser gives the focus back only if the dialog is closed before it is removed. */
  function close(done?: Done): void {
    dialog.current?.close();
    onClose(done);
  }

  function submit(event: Event): void {
    event.preventDefault();
    if (isBusy) return;
    setBusy(true);
    setFailure(undefined);
    act(reason.current?.value.trim() || undefined).then(close, (error: unknown) => {
      setFailure(asFailure(error));
      setBusy(false);
      // A second Escape closes a dialog, whatever the page says.
      if (dialog.current?.open === false) dialog.current.showModal();
    });
  }

  function cancel(event: Event): void {
    event.preventDefault();
    // A change that is on its way cannot be called back.
    if (!isBusy) close();
  }

  return (
    <dialog ref={dialog} aria-labelledby={id} onCancel={cancel}>
      <form onSubmit={submit}>
        <h2 id={id}>{title}</h2>
        <div class="controls">{children}</div>
        <label>
          Reason
          <input
            ref={reason}
            maxLength={MAX_REASON_LENGTH}
            placeholder="For the record of changes"
            autocomplete="off"
          />
        </label>
        <p>{effect}</p>
        {failure && (
          <p role="alert" class="failure">
            {failure.code
              ? `Refused: ${failure.message}.`
              : `${failure.message}, so the change may or may not have been made.`}
          </p>
        )}
        <div class="actions">
          <button type="button" disabled={isBusy} onClick={cancel}>
            Cancel
          </button>
          <button class={isHarsh ? "danger" : "primary"} aria-disabled={isBusy}>
            {isBusy ? "Waiting for the nodes…" : confirm}
          </button>
        </div>
      </form>
    </dialog>
  );
}
