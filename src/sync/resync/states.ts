/** The two halves of a resync. An event that a state does not list leaves it as it is. */

type Transitions<State extends string, Event extends string> = Readonly<
  Record<State, Partial<Record<Event, State>>>
>;

/** We read the node's tables, again and again until it says that they are complete. */
export const LEARNING: Transitions<Learning, "asked" | "finished" | "partial" | "outdated"> = {
  due: { asked: "reading" },
  reading: { finished: "read", partial: "retrying", outdated: "readingOutdated" },
  readingOutdated: { finished: "due", partial: "due" },
  retrying: { asked: "reading", outdated: "due" },
  read: { asked: "reading", outdated: "due" },
};
export type Learning = "due" | "reading" | "readingOutdated" | "retrying" | "read";

/**
 * We write to them.
 *
 * - `judging`: nothing is sent, since it would spoil the evidence.
 * - `storing`: nor is it until the added counts are on disk, or a crash could add them twice.
 * - `waiting`: changes are sent. An old process may yet overwrite them, so the restore is not.
 * - `teaching`: so are the clears and the restore.
 */
export const TEACHING: Transitions<Teaching, "judged" | "added" | "stored" | "complete"> = {
  judging: { judged: "waiting", added: "storing" },
  storing: { stored: "teaching" },
  waiting: { complete: "teaching" },
  teaching: {},
};
export type Teaching = "judging" | "storing" | "waiting" | "teaching";

export class Machine<State extends string, Event extends string> {
  constructor(
    private readonly transitions: Transitions<State, Event>,
    public state: State,
  ) {}

  on(event: Event): void {
    this.state = this.transitions[this.state][event] ?? this.state;
  }
}
