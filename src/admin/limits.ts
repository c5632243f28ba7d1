/** What the admin socket and the HTTP server report when they refuse a caller for its size or number. */
import type { Notice } from "../notice.js";

type Limit = "apiBody" | "httpConnections" | "socketLine" | "socketConnections";

export function limitNotice(limit: Limit): Notice {
  const message = "an admin request is refused: it is past a limit";
  return { level: "warn", code: "ADMIN_LIMIT_REACHED", message, fields: { limit } };
}
