/** A command that cannot be carried out as given. Its message is for the operator, and is printable. */

export type CommandErrorCode =
  "BAD_REQUEST" | "NOT_FOUND" | "AMBIGUOUS" | "CONFLICT" | "HISTORY_OFF" | "NO_HISTORY";

export class CommandError extends Error {
  override name = "CommandError";

  constructor(
    readonly code: CommandErrorCode,
    message: string,
  ) {
    super(message);
  }
}
