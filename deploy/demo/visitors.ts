// Lifelike traffic for `npm run demo -- --keep`: visitors who come and go with the time of day, and a
// scraper that works in spells. One model gives the requests and a made-up past.
import { Agent } from "node:http";
import { seedHistory } from "../../test/history/seed.js";
import type { Fleet } from "../../test/support/fleet.js";
import type { Scope } from "../../test/support/scope.js";

const MINUTE_MS = 60_000;
const DAY_MINUTES = 1440;
const TICK_MS = 200;

const VISITORS = 240;
const VISIT_MINUTES = 6;
const SCRAPER = "203.0.113.66";
const SPELL_MINUTES = 12;
const PATHS = ["/", "/search", "/api/cart", "/products", "/login", "/help"];

export const VISITOR_TABLES = `table paths.local type string len 64 size 1k expire 2m store http_req_rate(1m),http_req_cnt
  table paths.clust type string len 64 size 3k expire 2m store http_req_rate(1m),http_req_cnt`;

/** All requests come from loopback, so a header says whose they are. Refused ones count too. */
export const VISITOR_RULES = `acl visitor req.hdr(x-visitor) -m found
  http-request set-src req.hdr_ip(x-visitor) if visitor
  http-request track-sc0 src table fleet/rate.local if visitor
  http-request track-sc1 path table fleet/paths.local if visitor`;

const startMinute = Math.floor(Date.now() / MINUTE_MS);

/** From 0 to 1, and the same for the same numbers. */
function noise(a: number, b: number): number {
  return Math.abs(Math.sin(a * 12.9898 + b * 78.233) * 43_758.5453) % 1;
}

/** Each active client's requests in that minute, by addresses that are reserved for examples. */
function ratesAt(timeMs: number): Record<string, number> {
  const minute = Math.floor(timeMs / MINUTE_MS) - startMinute;
  const presence = 0.35 + 0.2 * Math.cos((2 * Math.PI * minute) / DAY_MINUTES);
  const rates: Record<string, number> = {};
  for (let visitor = 1; visitor <= VISITORS; visitor++) {
    const visit = Math.floor((minute + visitor) / VISIT_MINUTES);
    if (noise(visitor, visit) > presence) continue;
    const appetite = 3 + 70 * noise(visit, visitor) ** 6;
    rates[`198.51.100.${visitor}`] = Math.round(appetite * (0.7 + 0.5 * noise(minute, visitor)));
  }
  // At work since a little before the start, and now and then before that.
  const spell = Math.floor(minute / SPELL_MINUTES);
  if (spell >= -1 || noise(spell, 0) < 0.04)
    rates[SCRAPER] = Math.round(230 + 60 * noise(minute, 0));
  return rates;
}

export function seedYesterday(dataDir: string): Promise<void> {
  const table = { name: "/rate", keyType: "ip", keySize: 4 };
  return seedHistory(
    dataDir,
    { fromMs: Date.now() - DAY_MINUTES * MINUTE_MS },
    { table, field: "http_req_rate", periodMs: MINUTE_MS, peaks: ratesAt },
  );
}

export function keepVisiting(scope: Scope, { nodes }: Fleet): void {
  const agent = new Agent({ keepAlive: true, maxSockets: 4 });
  const pick = <T>(from: T[], bias = 1): T => from[Math.floor(Math.random() ** bias * from.length)];
  const timer = setInterval(() => {
    for (const [address, rate] of Object.entries(ratesAt(Date.now()))) {
      if (Math.random() > (rate * TICK_MS) / MINUTE_MS) continue;
      const path = address === SCRAPER ? "/products" : pick(PATHS, 2);
      // A node that the user has stopped is part of the show.
      pick(nodes)
        .request({ path, agent, headers: { "x-visitor": address } })
        .catch(() => {});
    }
  }, TICK_MS);
  // A head start, so that it stands out as soon as the page is opened.
  for (const node of nodes)
    node.send(40, { agent, path: "/products", headers: { "x-visitor": SCRAPER } }).catch(() => {});
  scope.defer(() => {
    clearInterval(timer);
    agent.destroy();
  });
}
