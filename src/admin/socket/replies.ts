/** Carries out a request. The socket puts the replies into text, and the CLI into tables or JSON. */
import type { Commands, Info, Ranking, TableSummary } from "../commands.js";
import type { PeerView, RefusedView } from "../peers.js";
import type { SitesView } from "../sites.js";
import type { Status } from "../status/status.js";
import type { Outcome } from "../tables/table-commands.js";
import type { EntryView, KeyDetail } from "../tables/view.js";
import type { Request } from "./grammar.js";

export type Change = Pick<Outcome, "stored"> & Partial<Outcome> & { readonly expireMs?: number };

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
  | { kind: "top"; table: TableSummary; ranking: Ranking }
  | { kind: "change"; change: Change };

async function replyTo(commands: Commands, request: Request): Promise<Reply> {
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
      const entry = commands.key(request.table, request.key);
      return { kind: "key", table: commands.table(request.table), entry };
    }
    case "top": {
      const ranking = await commands.top(request.table, request.count, request.field);
      return { kind: "top", table: commands.table(request.table), ranking };
    }
    case "set": {
      const { table, key, data, ttlMs } = request;
      return { kind: "change", change: await commands.set(table, key, data, ttlMs) };
    }
    case "clear":
      return { kind: "change", change: await commands.clear(request.table, request.key) };
    case "forget":
      return { kind: "change", change: await commands.forget(request.peer) };
  }
}

export async function* answer(commands: Commands, request: Request): AsyncGenerator<Reply> {
  let first: Reply | undefined = await replyTo(commands, request);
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
