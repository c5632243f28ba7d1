/**
 * Asks stickd one question over and over, and lightly: never twice at once, not while the tab is
 * hidden, and the less often the longer an answer takes.
 */
import { useEffect, useRef, useState } from "preact/hooks";
import { asFailure, type Failure } from "./api.js";

/** So one question takes at most a third of a percent of stickd's time, up to the longest rest. */
const REST_PER_WORK = 300;
/** A busy stickd is slow to answer anything, and that is just when the page is wanted. */
const MOST_SLOWED = 3;
const RETRY_MS = 2000;

/** With both, the data is stale. With neither, it is loading. */
export interface Polled<Answer> {
  readonly data?: Answer;
  readonly failure?: Failure;
  /** When the data came. */
  readonly atMs?: number;
}

export interface Question<Answer> {
  /** Another one is another question, whose answer begins empty. */
  readonly id: string;
  ask(): Promise<Answer>;
  /** `Infinity` asks once. */
  readonly everyMs: number;
  /** For a question so dear that it may be slowed down further than others. */
  readonly longestRestMs?: number;
  /** When this changes, the question is asked again at once. */
  readonly revision?: unknown;
}

/** The quickest answer so far is about what the network takes, and no work of stickd's. */
let roundTripMs = Infinity;

class Poller<Answer> {
  private last: Polled<Answer> = {};
  private lastWorkMs = 0;
  private timer: number | undefined;
  private state: "resting" | "due" | "asking" | "asking, and due" | "stopped" = "due";

  constructor(
    private readonly question: () => Question<Answer>,
    private readonly report: (polled: Polled<Answer>) => void,
  ) {
    document.addEventListener("visibilitychange", this.askIfDue);
  }

  readonly hurry = (): void => {
    if (this.state === "asking") this.state = "asking, and due";
    if (this.state === "resting") this.state = "due";
    this.askIfDue();
  };

  stop(): void {
    this.state = "stopped";
    clearTimeout(this.timer);
    document.removeEventListener("visibilitychange", this.askIfDue);
  }

  private readonly askIfDue = (): void => {
    if (this.state !== "due" || document.hidden) return;
    this.state = "asking";
    clearTimeout(this.timer);
    const startMs = performance.now();
    const question = this.question();
    question.ask().then(
      (data) => {
        const { everyMs, longestRestMs = MOST_SLOWED * everyMs } = question;
        const earnedMs = REST_PER_WORK * this.workOf(performance.now() - startMs);
        this.settle(
          { data, atMs: Date.now() },
          Math.max(everyMs, Math.min(earnedMs, longestRestMs)),
        );
      },
      (error: unknown) => {
        const failure = asFailure(error);
        const isPassing = failure.code === undefined || failure.code === "NOT_READY";
        this.settle({ ...this.last, failure }, isPassing ? RETRY_MS : question.everyMs);
      },
    );
  };

  /** One slow answer may be the browser's doing, so it takes two in a row. */
  private workOf(tookMs: number): number {
    roundTripMs = Math.min(roundTripMs, tookMs);
    const workMs = Math.min(this.lastWorkMs, tookMs - roundTripMs);
    this.lastWorkMs = tookMs - roundTripMs;
    return workMs;
  }

  private settle(polled: Polled<Answer>, restMs: number): void {
    if (this.state === "stopped") return;
    this.last = polled;
    this.report(polled);
    this.state = this.state === "asking" ? "resting" : "due";
    if (restMs < Infinity) this.timer = setTimeout(this.hurry, restMs);
    this.askIfDue();
  }
}

/** Without a question, nothing is asked. */
export function usePoll<Answer>(question: Question<Answer> | undefined): Polled<Answer> {
  const id = question?.id;
  const [answer, setAnswer] = useState<{ id: string; polled: Polled<Answer> }>();
  const latest = useRef(question);
  latest.current = question;
  const poller = useRef<Poller<Answer> | undefined>(undefined);
  useEffect(() => {
    if (!question) return undefined;
    const own = new Poller(
      () => (latest.current?.id === question.id ? latest.current : question),
      (polled) => setAnswer({ id: question.id, polled }),
    );
    poller.current = own;
    return () => {
      own.stop();
      setAnswer(undefined);
    };
  }, [id]);
  useEffect(() => poller.current?.hurry(), [id, question?.revision]);
  return answer && answer.id === id ? answer.polled : {};
}
