/** Follows counters, ACLs and variables from each rule to the tables that it uses. */
import { placeOf, quote, refuse, type Line } from "./line.js";
import type { ConfigTable, TableUse } from "./model.js";
import type { ProxyReader, Rule } from "./proxy.js";
import type { Mention, Reads } from "./samples.js";

type Route = Pick<TableUse, "inCondition" | "acl" | "variable">;

interface Site {
  readonly proxy: ProxyReader;
  readonly line: Line;
}

interface Source extends Site {
  readonly body: Reads;
}

function append<Key, Value>(map: Map<Key, Value[]>, key: Key, value: Value): void {
  const values = map.get(key);
  if (values) values.push(value);
  else map.set(key, [value]);
}

function leadsTo(frontend: ProxyReader, { kind, name }: ProxyReader): boolean {
  if (kind === "frontend") return false;
  if (frontend.defaultBackend === name || frontend.backends.has(name)) return true;
  return frontend.backendPrefixes.some((prefix) => name.startsWith(prefix));
}

/** Which sections' rules a stream can meet. */
class Flow {
  readonly #known = new Map<ProxyReader, ReadonlySet<ProxyReader | undefined>>();
  readonly #frontends: readonly ProxyReader[];

  constructor(private readonly proxies: readonly ProxyReader[]) {
    this.#frontends = proxies.filter(({ kind }) => kind === "frontend" || kind === "listen");
  }

  /** The proxy, the frontends that lead to it, and their defaults. */
  upTo(proxy: ProxyReader): ReadonlySet<ProxyReader | undefined> {
    const known = this.#known.get(proxy);
    if (known) return known;
    // The rules of a defaults section run in the proxies that use it.
    const ends =
      proxy.kind === "defaults"
        ? this.proxies.filter(({ defaults }) => defaults === proxy)
        : [proxy];
    const starts = this.#frontends.filter((each) => ends.some((end) => leadsTo(each, end)));
    const found = new Set([
      proxy,
      ...[...starts, ...ends].flatMap((each) => [each, each.defaults]),
    ]);
    this.#known.set(proxy, found);
    return found;
  }
}

class Resolver {
  readonly #flow: Flow;
  readonly #tracks = new Map<number | undefined, (Site & { readonly mention: Mention })[]>();
  readonly #setters = new Map<string, Source[]>();

  constructor(
    proxies: readonly ProxyReader[],
    private readonly tables: ReadonlyMap<string, ConfigTable>,
  ) {
    this.#flow = new Flow(proxies);
    for (const proxy of proxies) {
      for (const { line, sets, body } of proxy.rules) {
        if (sets !== undefined) append(this.#setters, sets, { proxy, line, body });
        const mention = body.mentions.at(0);
        if (mention?.kind !== "track") continue;
        append(this.#tracks, mention.counter, { proxy, line, mention });
      }
    }
  }

  *usesOf(proxy: ProxyReader, rule: Rule): Generator<TableUse> {
    const { line, directive, action } = rule;
    const base = { ...placeOf(line), proxy: proxy.name, directive, action };
    const direct = { inCondition: false, acl: undefined, variable: undefined };
    const starts: [Source, Route][] = [
      [{ proxy, line, body: rule.body }, direct],
      [
        { proxy, line, body: rule.condition },
        { ...direct, inCondition: true },
      ],
    ];
    for (const name of new Set(rule.aclNames)) {
      for (const body of proxy.acls.get(name) ?? proxy.defaults?.acls.get(name) ?? []) {
        const acl = { name, ...placeOf(body.line) };
        starts.push([
          { proxy, line: body.line, body },
          { ...direct, inCondition: true, acl },
        ]);
      }
    }
    for (const start of starts) {
      for (const [source, route] of this.#throughVariables(start)) {
        for (const mention of source.body.mentions) {
          const { kind, keyword, counter, field } = mention;
          // To read a variable is not to track or update what its rule does.
          if (route.variable && kind !== "fetch" && kind !== "converter") continue;
          for (const table of this.#tablesOf(mention, source)) {
            yield { ...base, ...route, kind, keyword, counter, field, table };
          }
        }
      }
    }
  }

  #throughVariables(start: [Source, Route]): Map<Source, Route> {
    // A Map's iterator also visits what is added on the way.
    const found = new Map([start]);
    for (const [{ proxy, body }, route] of found) {
      for (const name of body.variables) {
        for (const setter of this.#seenFrom(proxy, this.#setters.get(name))) {
          if (found.has(setter) || setter.line === start[0].line) continue;
          found.set(setter, { ...route, variable: { name, ...placeOf(setter.line) } });
        }
      }
    }
    return found;
  }

  /** The sites that a stream passes up to `proxy`; failing that, those after it, for responses. */
  #seenFrom<Each extends Site>(proxy: ProxyReader, sites: readonly Each[] = []): Each[] {
    const before = this.#flow.upTo(proxy);
    const earlier = sites.filter((site) => before.has(site.proxy));
    if (earlier.length > 0) return earlier;
    return sites.filter((site) => this.#flow.upTo(site.proxy).has(proxy));
  }

  #tablesOf(mention: Mention, site: Site): Iterable<string | undefined> {
    const { kind, counter, tableName } = mention;
    if (kind === "track" || counter === undefined || tableName !== "") {
      return [this.#named(mention, site)];
    }
    const tracks = this.#seenFrom(site.proxy, this.#tracks.get(counter));
    if (tracks.length === 0) return [undefined];
    return new Set(tracks.map((track) => this.#named(track.mention, track)));
  }

  #named({ tableName, keyword }: Mention, { proxy, line }: Site): string | undefined {
    if (tableName === "" && proxy.kind === "defaults") return undefined;
    const id = tableName || proxy.name;
    if (this.tables.has(id)) return id;
    const meant = [...this.tables.values()].find(({ name }) => name === id || name === `/${id}`);
    const reason =
      tableName === ""
        ? `${keyword} names no table, and ${quote(id)} has no stick-table of its own`
        : `${keyword} names the table ${quote(id)}, which is not defined`;
    refuse(
      "CFG_UNKNOWN_NAME",
      line,
      meant ? `${reason}; did you mean ${quote(meant.id)}?` : reason,
    );
  }
}

/** Leaves out disabled proxies, as HAProxy does. */
export function findUses(
  proxies: readonly ProxyReader[],
  tables: ReadonlyMap<string, ConfigTable>,
): TableUse[] {
  const active = proxies.filter(({ kind, isDisabled }) => kind === "defaults" || !isDisabled);
  const resolver = new Resolver(active, tables);
  return active.flatMap((proxy) =>
    proxy.rules.flatMap((rule) => [...resolver.usesOf(proxy, rule)]),
  );
}
