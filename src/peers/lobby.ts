/**
 * The callers that hold a socket and are not peers: in their handshake, or refused and closing.
 * A full lobby loses an old caller and not the new one, so that idle sockets keep nobody out.
 */

export class Lobby<Caller> {
  /** Each set is in order of arrival. */
  readonly #byHost = new Map<string, Set<Caller>>();
  #size = 0;

  get size(): number {
    return this.#size;
  }

  enter(host: string, caller: Caller): void {
    this.#byHost.getOrInsertComputed(host, () => new Set()).add(caller);
    this.#size++;
  }

  leave(host: string, caller: Caller): void {
    const callers = this.#byHost.get(host);
    if (!callers?.delete(caller)) return;
    this.#size--;
    if (callers.size === 0) this.#byHost.delete(host);
  }

  /** Takes out the oldest caller of the host that has the most, so that a flood displaces itself. */
  evict(): Caller | undefined {
    let busiest: [string, Set<Caller>] | undefined;
    for (const entry of this.#byHost) {
      if (entry[1].size > (busiest?.[1].size ?? 0)) busiest = entry;
    }
    if (!busiest) return undefined;
    const [host, [oldest]] = busiest;
    this.leave(host, oldest);
    return oldest;
  }
}
