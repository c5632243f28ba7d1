/** A handshake and frames, through a session into the engine. */
import assert from "node:assert/strict";
import { Bench, latin1, varint } from "../../protocol/wire.js";
import type { Dice } from "../../simulation/clock.js";
import { CAPTURES, CONVERSATION } from "../corpus.js";
import { chunksOf, mutate, mutateList, textual, WIRE } from "../mutator.js";
import type { Target } from "../oracle.js";
import { FILLED, helloOf, OPTIONS, Rig } from "../rig.js";

const HANDSHAKE = textual(["2.0", "2.1", "3.0", "200", "300", "502", "lb1", "stickd"]);
const OWN_HELLO = { version: "2.1", called: "lb2", caller: "stickd", pid: 1 } as const;

/** Mostly with its length put right, so that the change reaches the body's reader. */
function mutateFrame(dice: Dice, frame: Buffer): Buffer {
  if (frame.length < 4 || dice.chance(0.1)) return mutate(dice, frame, WIRE);
  const start = Math.min(frame.length, frame[2] < 240 ? 3 : 4);
  const body = mutate(dice, frame.subarray(start), WIRE);
  return Buffer.concat([frame.subarray(0, 2), varint(body.length), body]);
}

export function streamOf(dice: Dice, opening: Buffer): Buffer {
  const frames = dice.chance(0.8) ? CONVERSATION : dice.pick(CAPTURES).frames;
  return Buffer.concat([
    dice.chance(0.15) ? mutate(dice, opening, HANDSHAKE) : opening,
    ...mutateList(dice, frames, (frame) => mutateFrame(dice, frame)),
  ]);
}

export const peers: Target = async ({ dice, show }) => {
  const rig = await Rig.open(dice.chance(0.8) ? FILLED : {}, dice.pick(OPTIONS));
  if (dice.chance(0.7)) rig.join("lb1");
  const ownHello = dice.chance(0.2) ? OWN_HELLO : undefined;
  const stream = streamOf(dice, ownHello ? latin1("200\n") : helloOf(dice.pick(["lb2", "lb3"])));
  show("stream", stream);
  const chunks = chunksOf(dice, stream);
  const [whole, split] = [[stream], chunks].map((pieces) => {
    const { end, peer } = new Bench(ownHello).feed(...pieces);
    return [end?.code, peer?.updates];
  });
  assert.deepEqual(split, whole, "the outcome depends on how the stream is cut");

  const connection = rig.connect(ownHello);
  for (const chunk of chunks) {
    connection.session.receive(chunk, rig.storage.now());
    rig.work(dice.pick([0, 1, 700]));
  }
  const outcome = connection.end?.code ?? "accepted";
  await rig.prove();
  return outcome;
};
