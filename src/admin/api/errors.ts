/** Why a request can fail. The codes are stable; the messages are for people. */

export const STATUS_OF = {
  BAD_REQUEST: 400,
  UNAUTHORIZED: 401,
  READ_ONLY: 403,
  NOT_FOUND: 404,
  NO_ENTRY: 404,
  NO_ROUTE: 404,
  API_OFF: 404,
  HISTORY_OFF: 404,
  NO_HISTORY: 404,
  METHOD_NOT_ALLOWED: 405,
  AMBIGUOUS: 409,
  CONFLICT: 409,
  BODY_TOO_LARGE: 413,
  INTERNAL: 500,
  NOT_READY: 503,
} as const;

export type ErrorCode = keyof typeof STATUS_OF;

export class ApiError extends Error {
  override name = "ApiError";

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly headers: Readonly<Record<string, string>> = {},
  ) {
    super(message);
  }
}
