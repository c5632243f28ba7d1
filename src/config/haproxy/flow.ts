/** Which sections' rules a stream can meet, and which of them set a counter or a variable. */
import { append, remembered } from "../groups.js";
import type { ProxyReader } from "./proxy.js";

export class Flow {
  readonly #before = new Map<ProxyReader, ReadonlySet<ProxyReader>>();
  readonly #after = new Map<ProxyReader, ProxyReader[]>();
  readonly #heirs = new Map<ProxyReader | undefined, ProxyReader[]>();
  /** The frontends that name a backend, and those that choose one at run time. */
  readonly #naming = new Map<string | undefined, ProxyReader[]>();
  readonly #choosing: ProxyReader[] = [];

  constructor(private readonly proxies: readonly ProxyReader[]) {
    for (const proxy of proxies) {
      append(this.#heirs, proxy.defaults, proxy);
      if (proxy.kind !== "frontend" && proxy.kind !== "listen") continue;
      for (const name of [proxy.defaultBackend, ...proxy.backends])
        append(this.#naming, name, proxy);
      if (proxy.backendPrefixes.length > 0) this.#choosing.push(proxy);
    }
  }

  /** The proxy, the frontends that lead to it, and their defaults. */
  upTo(proxy: ProxyReader): ReadonlySet<ProxyReader> {
    return remembered(this.#before, proxy, () => {
      // The rules of a defaults section run in the proxies that use it.
      const ends = proxy.kind === "defaults" ? (this.#heirs.get(proxy) ?? []) : [proxy];
      const passed = [...ends.flatMap((end) => this.#leadingTo(end)), ...ends];
      return new Set([proxy, ...passed.flatMap((each) => [each, each.defaults ?? each])]);
    });
  }

  /** The proxies that a stream can reach from it. */
  after(proxy: ProxyReader): readonly ProxyReader[] {
    if (this.#after.size === 0) {
      for (const end of this.proxies)
        for (const start of this.upTo(end)) append(this.#after, start, end);
    }
    return this.#after.get(proxy) ?? [];
  }

  #leadingTo({ kind, name }: ProxyReader): ProxyReader[] {
    if (kind === "frontend") return [];
    const choosing = this.#choosing.filter(({ backendPrefixes }) =>
      backendPrefixes.some((prefix) => name.startsWith(prefix)),
    );
    return [...(this.#naming.get(name) ?? []), ...choosing];
  }
}

/** The rules that set one counter or variable. Proxies that see the same ones get the same list. */
export class Sites<Site extends { readonly proxy: ProxyReader }> {
  readonly #byProxy = new Map<ProxyReader, { readonly id: number; readonly sites: Site[] }>();
  readonly #seen = new Map<ProxyReader, readonly Site[]>();
  readonly #lists = new Map<string, readonly Site[]>();

  constructor(private readonly flow: Flow) {}

  add(site: Site): void {
    const id = this.#byProxy.size;
    remembered(this.#byProxy, site.proxy, () => ({ id, sites: [] })).sites.push(site);
  }

  /** Those that a stream passes up to `proxy`; failing that, those after it, for responses. */
  seenFrom(proxy: ProxyReader): readonly Site[] {
    return remembered(this.#seen, proxy, () => {
      const earlier = this.#within(this.flow.upTo(proxy));
      return earlier.length > 0 ? earlier : this.#within(this.flow.after(proxy));
    });
  }

  #within(proxies: Iterable<ProxyReader>): readonly Site[] {
    const groups = [...proxies].flatMap((each) => this.#byProxy.get(each) ?? []);
    groups.sort((a, b) => a.id - b.id);
    const name = groups.map(({ id }) => id).join();
    return remembered(this.#lists, name, () => groups.flatMap(({ sites }) => sites));
  }
}
