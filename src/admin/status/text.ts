/** A status as lines, the same on the socket and the command line. */
import type { Status } from "./status.js";

export function statusLines({ summary, problems, omitted }: Status): string[] {
  return [
    summary,
    ...problems.flatMap(({ code, message, fix }) => [`- ${message} [${code}]`, `  fix: ${fix}`]),
    ...(omitted > 0 ? [`- and ${omitted} more of these kinds`] : []),
  ];
}
