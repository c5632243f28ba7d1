/** What is shown is all in the address, after `#`, so it can be shared and reaches no server's log. */
import { useEffect, useState } from "preact/hooks";

export interface TableRoute {
  readonly view: "table";
  readonly name: string;
  readonly field?: string;
  readonly since?: string;
  readonly limit?: string;
  readonly scale?: string;
}

export type Route = { readonly view: "fleet" } | { view: "key"; key: string } | TableRoute;

function parse(hash: string): Route {
  const [, view, search] = /^#\/(\w*)\??(.*)$/s.exec(hash) ?? ["", "", ""];
  const query = new URLSearchParams(search);
  const [name, key, field, since, limit, scale] = [
    ...["name", "key", "field", "since", "limit", "scale"],
  ].map((each) => query.get(each) ?? undefined);
  if (view === "key" && key !== undefined) return { view, key };
  if (view === "table" && name) return { view, name, field, since, limit, scale };
  return { view: "fleet" };
}

export type Query = Readonly<Record<string, string | number | undefined>>;

/** With its `?`, or empty. */
export function queryText(query: Query): string {
  const pairs = Object.entries(query).flatMap(([name, value]) =>
    value === undefined ? [] : [[name, String(value)]],
  );
  return pairs.length > 0 ? `?${new URLSearchParams(pairs).toString()}` : "";
}

export function hrefOf({ view, ...query }: Route): string {
  return view === "fleet" ? "#/" : `#/${view}${queryText(query).replaceAll("%2F", "/")}`;
}

export function go(route: Route): void {
  location.hash = hrefOf(route);
}

/** For a choice within a view, which Back should not have to step through. */
export function adjust(route: Route): void {
  location.replace(hrefOf(route));
}

export function useRoute(): Route {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    follow();
    addEventListener("hashchange", follow);
    return () => removeEventListener("hashchange", follow);
  }, []);
  return parse(hash);
}
