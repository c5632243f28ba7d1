/** Carries out a request. The socket puts the replies into text, and the CLI into tables or JSON. */
import type { RecordedChange } from "../changes/change.js";
import type { Via } from "../changes/origin.js";
import type { Commands, Found, Info, Ranking, TableSummary } from "../commands.js";
import type { HistoryView } from "../history.js";
import type { PeerView, RefusedView } from "../peers.js";
import type { SitesView } from "../sites.js";
import type { Status } from "../status/status.js";
import type { KeyList } from "../tables/bulk-commands.js";
import { CommandError } from "../tables/errors.js";
import type { ClearOutcome, Outcome, SetOutcome } from "../tables/outcome.js";
import type { EntryView, KeyDetail } from "../tables/view.js";
import type { Request } from "./grammar.js";

export type Change = Pick<Outcome, "stored"> & Partial<SetOutcome & ClearOutcome>;

/** A listing or a watch is one `heading`, then any number of `entries`. All else is one reply. */
export type Reply =
  | { kind: "help" }
  | { kind: "status"; status: Status }
  | { kind: "info"; info: Info }
  | { kind: "peers"; peers: PeerView[]; refused: RefusedView[]; sites: SitesView }
  | { kind: "tables"; tables: TableSummary[] }
  | { kind: "heading"; table: TableSummary }
  | { kind: "entries"; entries: EntryView[] }
  | { kind: "key"; table: TableSummary; entry?: KeyDetail }
  | { kind: "found"; found: Found }
  | { kind: "changes"; changes: RecordedChange[] }
  | { kind: "history"; history: HistoryView }
  | { kind: "top"; table: TableSummary; ranking: Ranking }
  | { kind: "change"; change: Change };

async function changed(work: Promise<Change>): Promise<Reply> {
  return { kind: "change", change: await work };
}

function needed(list: KeyList | undefined): KeyList {
  if (list) return list;
  const how = "end the line with << and send a key a line, or give the stickd command --keys FILE";
  throw new CommandError("BAD_REQUEST", `the list of keys is missing: ${how}`);
}

export async function replyTo(
  commands: Commands,
  request: Request,
  via: Via,
  list?: KeyList,
): Promise<Reply> {
  const origin = { via, reason: "reason" in request ? request.reason : undefined };
  switch (request.kind) {
    case "help":
      return { kind: "help" };
    case "status":
      return { kind: "status", status: commands.status() };
    case "info":
      return { kind: "info", info: commands.info() };
    case "peers":
      return {
        kind: "peers",
        peers: commands.peers(),
        refused: commands.refused(),
        sites: commands.sites(),
      };
    case "tables":
      return { kind: "tables", tables: commands.tables() };
    case "entries":
    case "watch":
      return { kind: "heading", table: commands.table(request.table) };
    case "key": {
      const entry = commands.explain(request.table, request.key);
      return { kind: "key", table: commands.table(request.table), entry };
    }
    case "top": {
      const ranking = await commands.top(request.table, request.count, request.field);
      return { kind: "top", table: commands.table(request.table), ranking };
    }
    case "peer":
      return { kind: "peers", peers: [commands.peer(request.peer)], refused: [], sites: {} };
    case "findKey":
      return { kind: "found", found: commands.findKey(request.key) };
    case "changes":
      return { kind: "changes", changes: commands.changes(request.count) };
    case "history":
      return { kind: "history", history: await commands.history(request.table, request.question) };
    case "set": {
      const { table, key, data, ttlMs } = request;
      return changed(commands.set(table, key, data, ttlMs, origin));
    }
    case "setList": {
      const { table, data, ttlMs } = request;
      return changed(commands.setList(table, needed(list), data, ttlMs, origin));
    }
    case "clear":
      return changed(commands.clear(request.table, request.key, origin));
    case "clearList":
      return changed(commands.clearList(request.table, needed(list), origin));
    case "clearWhere":
      return changed(commands.clearWhere(request.table, request.filters, origin));
    case "clearKey":
      return changed(commands.clearKey(request.key, origin));
    case "forget":
      return changed(commands.forget(request.peer, origin));
  }
}

export async function* answer(
  commands: Commands,
  request: Request,
  via: Via,
  list?: KeyList,
): AsyncGenerator<Reply> {
  let first: Reply | undefined = await replyTo(commands, request, via, list);
  if (request.kind !== "entries" && request.kind !== "watch") {
    yield first;
    return;
  }
  for await (const entries of commands[request.kind](request.table, request.filters)) {
    // Only now is it known that the filters are good, and that a watch misses nothing.
    if (first) yield first;
    first = undefined;
    yield { kind: "entries", entries };
  }
}
