/** Follows counters, ACLs and variables from each rule to the tables that it uses. */
import { remembered } from "../groups.js";
import { Counters } from "./counters.js";
import { Flow, Sites } from "./flow.js";
import { meant, placeOf, quote, refuse, type Line } from "./line.js";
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

class Resolver {
  readonly #counters: Counters;
  readonly #setters = new Map<string, Sites<Source>>();
  readonly #followed = new Map<readonly object[], Set<string>>();

  constructor(
    proxies: readonly ProxyReader[],
    private readonly tables: ReadonlyMap<string, ConfigTable>,
  ) {
    const flow = new Flow(proxies);
    this.#counters = new Counters(proxies, flow);
    for (const proxy of proxies) {
      for (const { line, sets, body } of proxy.rules) {
        if (sets === undefined) continue;
        remembered(this.#setters, sets, () => new Sites<Source>(flow)).add({ proxy, line, body });
      }
    }
  }

  *usesOf(proxy: ProxyReader, rule: Rule): Generator<TableUse> {
    const { line, directive, action } = rule;
    const { name, takesIpv6 } = proxy;
    const base = { ...placeOf(line), proxy: name, takesIpv6, directive, action };
    for (const start of this.#startsOf(proxy, rule)) {
      const manner = `${directive} ${action} ${start[1].inCondition}`;
      for (const [source, route] of this.#throughVariables(start, manner)) {
        for (const mention of source.body.mentions) {
          const { kind, keyword, counter, field, element, key } = mention;
          // To read a variable is not to track or update what its rule does.
          if (route.variable && kind !== "fetch" && kind !== "converter") continue;
          const counterFault = route.variable
            ? undefined
            : this.#counters.faultOf(mention, proxy, rule);
          for (const table of this.#tablesOf(mention, source, manner)) {
            yield {
              ...base,
              ...route,
              kind,
              keyword,
              counter,
              field,
              element,
              key,
              counterFault,
              table,
            };
          }
        }
      }
    }
  }

  *#startsOf(proxy: ProxyReader, rule: Rule): Generator<[Source, Route]> {
    const { line, directive, action } = rule;
    const route = { inCondition: true, acl: undefined, variable: undefined };
    yield [
      { proxy, line, body: rule.body },
      { ...route, inCondition: false },
    ];
    yield [{ proxy, line, body: rule.condition }, route];
    for (const name of new Set(rule.aclNames)) {
      const lines = proxy.acls.get(name) ?? proxy.defaults?.acls.get(name) ?? [];
      for (const body of this.#once(lines, `${proxy.name} ${directive} ${action}`)) {
        yield [
          { proxy, line: body.line, body },
          { ...route, acl: { name, ...placeOf(body.line) } },
        ];
      }
    }
  }

  /** A list of several sources is followed once for each manner of using it. */
  #once<Each extends object>(sources: readonly Each[], manner: string): readonly Each[] {
    if (sources.length < 2) return sources;
    const manners = remembered(this.#followed, sources, () => new Set<string>());
    if (manners.has(manner)) return [];
    manners.add(manner);
    return sources;
  }

  #throughVariables(start: [Source, Route], manner: string): Map<Source, Route> {
    // A Map's iterator also visits what is added on the way.
    const found = new Map([start]);
    for (const [{ proxy, body }, route] of found) {
      for (const name of body.variables) {
        for (const setter of this.#once(this.#setters.get(name)?.seenFrom(proxy) ?? [], manner)) {
          if (found.has(setter) || setter.line === start[0].line) continue;
          found.set(setter, { ...route, variable: { name, ...placeOf(setter.line) } });
        }
      }
    }
    return found;
  }

  #tablesOf(mention: Mention, site: Site, manner: string): Iterable<string | undefined> {
    const { kind, keyword, counter, element, tableName } = mention;
    if (kind === "track" || counter === undefined || tableName !== "") {
      return [this.#named(mention, site)];
    }
    const tracks = this.#counters.tracksOf(counter, site.proxy);
    if (tracks.length === 0) return [undefined];
    return new Set(
      this.#once(tracks, `${manner} ${keyword} ${element}`).map(({ mention: own, proxy, rule }) =>
        this.#named(own, { proxy, line: rule.line }),
      ),
    );
  }

  #named({ tableName, keyword }: Mention, { proxy, line }: Site): string | undefined {
    if (tableName === "" && proxy.kind === "defaults") return undefined;
    const id = tableName || proxy.name;
    if (this.tables.has(id)) return id;
    const alike = [...this.tables.values()].find(({ name }) => name === id || name === `/${id}`);
    const hint = alike ? `; did you mean ${quote(alike.id)}?` : meant(id, this.tables.keys());
    const reason =
      tableName === ""
        ? `${keyword} names no table, and ${quote(id)} has no stick-table of its own`
        : `${keyword} names the table ${quote(id)}, which is not defined`;
    refuse("CFG_UNKNOWN_NAME", line, reason + hint);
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
