/** A labelled drop-down list. */
import type { VNode } from "preact";
import { useId } from "preact/hooks";

interface Props<Option> {
  label: string;
  options: readonly Option[];
  chosen: Option;
  nameOf?: (option: Option) => string;
  onChoose: (option: Option) => void;
}

export function Choice<Option>(props: Props<Option>): VNode {
  const { label, options, chosen, nameOf = String, onChoose } = props;
  const id = useId();
  return (
    <div class="choice">
      <label for={id}>{label}</label>
      <select
        id={id}
        value={String(options.indexOf(chosen))}
        onChange={({ currentTarget }) => onChoose(options[currentTarget.selectedIndex])}
      >
        {options.map((option, at) => (
          <option value={String(at)}>{nameOf(option)}</option>
        ))}
      </select>
    </div>
  );
}
