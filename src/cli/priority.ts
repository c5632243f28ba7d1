/**
 * Puts the event loop before Node's other threads. When load first arrives, four of them compile and
 * collect at once, and on two cores they would keep it waiting for 30 ms.
 */
import { readdirSync, readFileSync } from "node:fs";
import { constants, getPriority, setPriority } from "node:os";

/** Each still gets a tenth of a core that is busy. */
const NICER_BY = 10;

export function favourEventLoop(): void {
  try {
    // A filter on system calls, such as systemd's `~@resources`, may kill the process for trying.
    if (!/^Seccomp:\s+0$/m.test(readFileSync("/proc/self/status", "latin1"))) return;
    const priority = Math.min(getPriority() + NICER_BY, constants.priority.PRIORITY_LOW);
    for (const thread of readdirSync("/proc/self/task").map(Number)) {
      if (thread !== process.pid) setPriority(thread, priority);
    }
  } catch {
    // Only Linux has these files, and stickd works without.
  }
}
