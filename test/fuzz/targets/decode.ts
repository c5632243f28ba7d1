/** `stickd decode`: a capture as bytes, as hexadecimal or as `xxd` prints it. */
import assert from "node:assert/strict";
import { CommandError } from "../../../src/admin/tables/errors.js";
import { bytesOfCapture } from "../../../src/admin/transfer/capture.js";
import { explain } from "../../../src/admin/transfer/explain.js";
import { latin1 } from "../../protocol/wire.js";
import { mutateLines, textual } from "../mutator.js";
import { checkPrintable, expected, type Target } from "../oracle.js";
import { helloOf } from "../rig.js";
import { streamOf } from "./peers.js";

const HEX = textual(["0x", "ff", "0a82", "*", "|", "00000000  "]);

function dump(bytes: Buffer, hasOffsets: boolean): string {
  return bytes.toString("hex").replace(/.{1,32}/g, (digits, at: number) => {
    const offset = (at / 2).toString(16).padStart(8, "0");
    return hasOffsets ? `${offset}: ${digits}  ........\n` : `${digits}\n`;
  });
}

export const decode: Target = async ({ dice, show }) => {
  let saved = streamOf(dice, dice.pick([helloOf("lb1"), latin1("200\n"), latin1("")]));
  if (dice.chance(0.2)) saved = mutateLines(dice, dump(saved, dice.chance(0.5)), HEX);
  show("capture", saved);
  let bytes;
  try {
    bytes = bytesOfCapture(saved);
  } catch (error) {
    checkPrintable(expected(error, CommandError).message);
    return "not a capture";
  }
  let [outcome, end, count] = ["accepted", 0, 0];
  for (const message of explain(bytes)) {
    assert(++count <= bytes.length, "there are more messages than bytes");
    assert.equal(message.offset, end, "bytes are passed over or explained twice");
    end += message.sizeBytes;
    JSON.stringify(message, (_, value) => {
      if (typeof value === "string") checkPrintable(value);
      return value;
    });
    if (message.type === "invalid" || message.type === "truncated") outcome = message.type;
  }
  assert(end === bytes.length || outcome === "invalid", "the end is not explained");
  return outcome;
};
