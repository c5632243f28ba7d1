/** Text lines and JSON requests, through the admin socket to an engine with data. */
import assert from "node:assert/strict";
import { connect } from "node:net";
import { join } from "node:path";
import { SOCKET_NAME } from "../../../src/admin/socket/channel.js";
import { openAdminSocket } from "../../../src/admin/socket/server.js";
import { transferHandlers } from "../../../src/admin/transfer/handlers.js";
import { mutateLines, textual } from "../mutator.js";
import { checkPrintable, type Target } from "../oracle.js";
import { FILLED, OPTIONS, Rig } from "../rig.js";

const LINES = [
  ...["help", "show info", "show peers", "show table", "forget peer lb2"],
  "show table t.clust key anna",
  "show table fleet/s key=c\\xE9\\ \\e",
  "show table t.local data.gpc1 gt 1 data.bytes_in_cnt le 5 data.server_key eq web1",
  "set table t.clust key anna data.gpt0 1 data.http_req_rate 5 data.server_key web2 ttl 10s",
  "set table t.local key dora data.bytes_in_cnt 7 data.server_id -1 data.gpc[1] 2",
  "set table s key dora data.gpt0 1 data.server_key web2 ttl 1m",
  "set table bans key 192.0.2.1 data.gpt[1] 1 data.gpc0_rate(1000) 4",
  "clear table t.local key bert",
  "clear table bans",
  "clear table t.clust data.gpt0 gt 0 reason a\\ b",
  "set table bans keys data.gpt[1] 1 <<\n192.0.2.1\n::ffff:192.0.2.2\n",
  ...["show key anna", "clear key 192.0.2.1", "show changes count 3", "show peers lb1"],
  "top t.clust by http_req_rate count 2",
  "watch s data.gpt0 ne 0",
];

const json = (...frames: object[]) => frames.map((each) => `${JSON.stringify(each)}\n`).join("");
const REQUESTS = [
  ...LINES.map((line) => json({ command: "run", args: line.split(/(?<!\\) /) })),
  json({ command: "export", args: "t.local" }),
  json({ command: "nodes", args: null }),
  json(
    { command: "import", args: null },
    { data: json({ type: "export", version: 1 }, { type: "end" }) },
    { end: true },
  ),
];

const WORDS = [...new Set(LINES.join(" ").split(" ")), "25d", "1us", "::1", "backend:s"];
const TEXT = textual(WORDS);
const VALUES = ["null", "true", "[]", "{}", '{"toString":0}', "[".repeat(9000) + "]".repeat(9000)];
const JSON_WORDS = textual([...WORDS, "\\ud800"]);
const JSON_VALUES = { piece: /"[^"]*"|null/g, tokens: VALUES.map((each) => Buffer.from(each)) };

async function ask(folder: string, request: Buffer): Promise<string> {
  let reply = "";
  for await (const text of connect(join(folder, SOCKET_NAME)).end(request).setEncoding("utf8")) {
    reply += text;
    // A watch goes on until its client leaves.
    if (request.includes("watch")) break;
  }
  return reply;
}

export const admin: Target = async ({ dice, folder, show }) => {
  const rig = await Rig.open(FILLED, dice.pick(OPTIONS));
  const { commands, notices, notify } = rig;
  const close = await openAdminSocket(folder, commands, notify, transferHandlers(commands.running));
  let isAccepted = false;
  try {
    for (let count = 0; count < 4; count++) {
      const request = dice.chance(0.5)
        ? mutateLines(dice, `${dice.pick(LINES)}\n`, TEXT)
        : mutateLines(dice, dice.pick(REQUESTS), dice.pick([JSON_WORDS, JSON_WORDS, JSON_VALUES]));
      show("request", request.toString("latin1"));
      const reply = await ask(folder, request);
      checkPrintable(reply);
      isAccepted ||= !/^(error: |\{"error")/m.test(reply);
      rig.work(20);
    }
  } finally {
    await close();
  }
  const failure = notices.find(({ code }) => code === "COMMAND_FAILED");
  assert(!failure, String(failure?.fields.error));
  await rig.prove();
  return isAccepted ? "accepted" : "all refused";
};
