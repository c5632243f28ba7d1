/** An export or saved `show table` text, checked as `stickd import` does and then taken in. */
import { Readable } from "node:stream";
import { CommandError } from "../../../src/admin/tables/errors.js";
import { nodeLines } from "../../../src/admin/transfer/exporter.js";
import { transferHandlers } from "../../../src/admin/transfer/handlers.js";
import { Spool } from "../../../src/admin/transfer/spool.js";
import { Door } from "../../../src/sync/index.js";
import { CAPTURES } from "../corpus.js";
import { mutateLines, textual } from "../mutator.js";
import { checkPrintable, expected, type Target } from "../oracle.js";
import { FILLED, folderOf, OPTIONS, Rig } from "../rig.js";

const EXPORT = `${(await (await Rig.open(FILLED)).export()).join("\n")}\n`;

const { frames, showTable } = CAPTURES[2];
const CAPTURED = await folderOf({ lb1: [...frames, Buffer.of(0, 1)] });
const SHOWN = Object.values(showTable).map((lines) => `${lines.slice(0, 4).join("\n")}\n`);
const LOCAL = `# table: fleet/t.local, type: string, size:1024, used:1
0x7f00: key=anna use=0 exp=9000 shard=0 server_id=2 gpt0=1 conn_cur=1 http_req_rate(10000)=4 \
bytes_in_cnt=5 server_key=web1 gpc0=1 gpc1=2
`;

const DIALECT = textual([
  ...new Set((EXPORT + LOCAL).match(/[a-z/][\w./]*/gi)),
  ...["null", "true", "(an operator)", "\\\\x00", "\\\\", "\\ud800", "ipv6", "binary", "integer"],
]);

export const importing: Target = async ({ dice, show }) => {
  const [text, files] = dice.pick([
    [EXPORT, {}],
    [EXPORT, FILLED],
    [LOCAL, FILLED],
    [dice.pick(SHOWN), CAPTURED],
  ] as const);
  const rig = await Rig.open(files, dice.pick(OPTIONS));
  if (dice.chance(0.5)) rig.join("lb2");
  const input = mutateLines(dice, text, DIALECT);
  show("input", input.toString("latin1"));
  const peer = dice.pick(["lb1", "lb2", "lb9"]);
  const spool = await Spool.open({
    nodes: nodeLines(new Door(rig.engine)),
    peer,
    savedAt: Date.now(),
  });
  let outcome = "refused by the check";
  try {
    await spool.fill(Readable.from([input]), () => undefined);
    outcome = "refused by the sidecar";
    const pieces = spool.text(() => undefined);
    await Readable.from(transferHandlers(rig.commands.running).import(null, pieces)).toArray();
    outcome = "accepted";
  } catch (error) {
    checkPrintable(expected(error, CommandError).message);
  } finally {
    await spool.close();
  }
  if (outcome !== "refused by the check") await rig.prove();
  return outcome;
};
