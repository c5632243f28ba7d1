/** Reads `--node-name`. */
import { MAX_NODE_NAME_BYTES, nodeName, type NodeTemplate } from "../peers/node-name.js";
import { escapeText, toWireText, unescapeText } from "../protocol/text.js";
import { suggest } from "./suggest.js";

const PLACEHOLDERS = ["{peer}", "{address}"];

/** Returns the template, or what is wrong with it. */
export function parseNodeTemplate(written: string): NodeTemplate | string {
  // Kubernetes leaves $(NAME) as it is if NAME is unset, which would give every pod one name.
  if (/\$[({]/.test(written)) return "it holds a variable that was not expanded";
  const template: NodeTemplate[number][] = [];
  for (const piece of written.split(/(\{[^{}]*\})/).filter(Boolean)) {
    if (PLACEHOLDERS.includes(piece)) {
      template.push(piece === "{peer}" ? "peer" : "address");
      continue;
    }
    if (/^\{[^{}]*\}$/.test(piece)) {
      const shown = escapeText(toWireText(piece));
      return `${shown} is unknown${suggest(shown, PLACEHOLDERS)}`;
    }
    if (/[{}]/.test(piece)) return "a brace has no partner";
    const text = unescapeText(piece);
    if (text === undefined) return "a backslash begins no escape";
    if (/\s/.test(piece) || !/^[!-~\x80-\xff]+$/.test(text)) {
      return "a name has no space or control character";
    }
    template.push({ text });
  }
  const { length } = nodeName(template, "p", "a");
  return length > 0 && length <= MAX_NODE_NAME_BYTES
    ? template
    : `a name has 1 to ${MAX_NODE_NAME_BYTES} bytes`;
}
