/** Passes a program's options through the same schema and rules as flags. */
import { loadSettings, type Settings } from "../config/settings.js";
import { escapeFields, type Notify } from "../notice.js";
import type { LogEntry } from "./types.js";

export async function readOptions(
  options: Readonly<Record<string, unknown>>,
  onLog: ((entry: LogEntry) => void) | undefined,
): Promise<{ settings: Settings; notify: Notify }> {
  const notify: Notify = (notice) => onLog?.({ ...notice, fields: escapeFields(notice.fields) });
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return { settings: await loadSettings(Object.fromEntries(given), {}, notify), notify };
}
