// The standard load: every key once per round, in a new shuffled order, with values that can be checked.
import assert from "node:assert/strict";
import type { TableDefinition } from "../../src/protocol/definition.js";
import type { Entry } from "../../src/protocol/entry.js";
import { Haproxy } from "../support/haproxy.js";
import type { Scope } from "../support/scope.js";
import { ScriptedPeer, table, type Fill } from "../support/scripted-peer.js";
import { Stickd, type StickdOptions } from "../support/stickd.js";

export const ROUNDS = 3;
const TIMEOUT_MS = 600_000;

const STORE = "gpc0,conn_cur,http_req_cnt,http_req_rate(60000)";
const FIRST_ADDRESS = 10 << 24;

export type KeyKind = "ip" | "string";

export function loadTable(name: string, kind: KeyKind = "ip"): TableDefinition {
  return table(name, kind, kind === "ip" ? 4 : 33, STORE.replaceAll(",", " "));
}

/** The same on every run. */
function shuffled(count: number, seed: number): Uint32Array {
  const order = Uint32Array.from({ length: count }, (_, index) => index);
  let state = seed;
  for (let index = count - 1; index > 0; index--) {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    const other = Math.floor((state / 2 ** 32) * (index + 1));
    [order[index], order[other]] = [order[other], order[index]];
  }
  return order;
}

const text = Buffer.from("session-0123456789abcdef00000000");

function setKey(entry: Entry, key: number, kind: KeyKind): void {
  if (kind === "ip") {
    (entry.keyBytes as Buffer).writeUInt32BE(FIRST_ADDRESS + key);
    return;
  }
  for (let digit = 0; digit < 8; digit++) text[24 + digit] = 97 + ((key >>> (4 * digit)) & 15);
  entry.keyBytes = text;
  entry.keyLength = text.length;
}

function keyOf({ keyBytes, keyStart, keyLength }: Entry): number {
  if (keyLength === 4) return (keyBytes as Buffer).readUInt32BE(keyStart) - FIRST_ADDRESS;
  let key = 0;
  for (let digit = 0; digit < 8; digit++)
    key |= (keyBytes[keyStart + 24 + digit] - 97) << (4 * digit);
  return key;
}

function countOf(key: number, round: number): number {
  return round * (1 + (key % 200));
}

/** Round `round`, from 1, over the `keys` keys from `first` on. */
export function roundOf(
  keys: number,
  round: number,
  { kind = "ip" as KeyKind, seed = 0, first = 0 } = {},
): Fill {
  const order = shuffled(keys, 1000 * seed + round);
  return (entry, index) => {
    const key = first + order[index];
    const { values } = entry;
    setKey(entry, key, kind);
    values[0] = round;
    values[1] = key & 1;
    values[2] = values[4] = countOf(key, round);
    values[3] = 1000 * round;
    values[5] = 0;
  };
}

/** Follows what a peer is sent, to tell when it holds the right values of every key. */
export class Tally {
  received = 0;
  #right = 0;
  readonly #isRight: Uint8Array;

  /** `parts` is how many nodes report each key. */
  constructor(
    keys: number,
    private readonly parts = 1,
    private readonly round = ROUNDS,
  ) {
    this.#isRight = new Uint8Array(keys);
  }

  readonly onUpdate = (_table: string, entry: Entry): void => {
    const key = keyOf(entry);
    assert(key >= 0 && key < this.#isRight.length, "a key that was never sent");
    const { parts, round } = this;
    const { values } = entry;
    const count = parts * countOf(key, round);
    // The rate may have rolled over since, which moves its count from `curr` to `prev`.
    const isRight =
      values[0] === parts * round && values[2] === count && values[4] + values[5] === count;
    this.received++;
    this.#right += Number(isRight) - this.#isRight[key];
    this.#isRight[key] = Number(isRight);
  };

  async complete(scope: Scope): Promise<void> {
    await scope.waitFor(() => this.#right, this.#isRight.length, 60_000);
  }
}

/** A server under load, by the name and port that a peer calls. */
export interface Target {
  name: string;
  port: number;
  pid: number;
}

export function targetOf(stickd: Stickd): Target {
  return { name: stickd.name, port: stickd.ports.peer, pid: stickd.pid! };
}

export async function startStickd(scope: Scope, options: StickdOptions = {}): Promise<Stickd> {
  const stickd = await Stickd.create(scope, options);
  await stickd.start(["--max-entries", "16m", ...stickd.args]);
  return stickd;
}

/** HAProxy 3.2 on one thread, with the table `/load`. It cannot reach its peer, which calls it instead. */
export async function startHaproxy(scope: Scope, kind: KeyKind): Promise<Target> {
  const [node, unused] = [
    await Haproxy.create(scope, "store", "3.2"),
    await Haproxy.create(scope, "lb1", "3.2"),
  ];
  await node.start({
    peers: `peer lb1 127.0.0.1:${unused.ports.peer}`,
    tables: `table load type ${kind === "ip" ? "ip" : "string len 32"} size 16m expire 1h store ${STORE}`,
  });
  return { name: node.name, port: node.ports.peer, pid: await node.workerPid() };
}

export function connect(
  scope: Scope,
  target: Target,
  tables: TableDefinition[],
  tally: Tally,
  name = "lb1",
) {
  return ScriptedPeer.connect(scope, target.port, {
    name,
    called: target.name,
    tables,
    onUpdate: tally.onUpdate,
  });
}

/** Until the last acknowledgement. */
export async function sendRounds(
  peer: ScriptedPeer,
  name: string,
  keys: number,
  rounds: Fill[],
): Promise<void> {
  for (const fill of rounds) await peer.send(name, keys, fill);
  await peer.allAcked(TIMEOUT_MS);
}

export function allRounds(keys: number, options: Parameters<typeof roundOf>[2] = {}): Fill[] {
  return Array.from({ length: ROUNDS }, (_, index) => roundOf(keys, index + 1, options));
}
