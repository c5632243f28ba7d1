/** The tables' fields, and what each is good for. */
import type { Table } from "../data/answers.js";
import type { Api } from "../data/api.js";
import { usePoll, type Polled } from "../data/poll.js";

const EVERY_MS = 5000;

export function useTables(api: Api | undefined): Polled<Table[]> {
  return usePoll(
    api && { id: "tables", ask: async () => (await api.tables()).tables, everyMs: EVERY_MS },
  );
}

export function canRank(field: string): boolean {
  return !field.startsWith("server_");
}

export function isSummed({ role }: Table): boolean {
  return role !== "shared" && role !== "ignored";
}

export function hasHistory(field: string): boolean {
  return /_rate|^conn_cur$/.test(field);
}

/** Requests if they are stored, else what has a history, else any number. */
export function usualField(fields: readonly string[]): string | undefined {
  return (
    fields.find((field) => field === "http_req_rate") ??
    fields.find((field) => field.includes("_rate")) ??
    fields.find(hasHistory) ??
    fields.find((field) => /_cnt|^gpc/.test(field)) ??
    fields.find(canRank)
  );
}
