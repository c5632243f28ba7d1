/** The metrics of Redis and the other sidecars. Without `--redis` there are none. */
import type { Site } from "../../cluster/site.js";
import { describeSites, type SidecarView } from "../sites.js";
import { family, type Family, type Reading } from "./family.js";

export function siteFamilies(site: Site | undefined, nowMs: number): Family[] {
  if (!site) return [];
  const { sidecars = [] } = describeSites(site, nowMs);
  const { state, outages } = site.channel;
  const { messagesIn, messagesOut, bytesIn, bytesOut, malformed, gaps } = site.exchange.counters;
  const each = (read: (sidecar: SidecarView) => Reading[1]): Reading[] =>
    sidecars.map((one) => [{ sidecar: one.name, id: one.id }, read(one)]);
  const lags = each(({ lagMs }) => lagMs / 1000);
  const isInSync = each(({ inSync }) => inSync);
  const nodes = each((sidecar) => sidecar.nodes.length);
  return [
    family("redis_up", "Whether messages get through Redis.", state === "up"),
    family("redis_outages_total", "Times that Redis went out of reach.", outages),
    family("redis_messages_received_total", "Messages from other sidecars.", messagesIn),
    family("redis_messages_sent_total", "Messages published.", messagesOut),
    family("redis_received_bytes_total", "Bytes from other sidecars.", bytesIn),
    family("redis_sent_bytes_total", "Bytes published.", bytesOut),
    family("redis_malformed_total", "Messages skipped as malformed.", malformed),
    family("redis_gaps_total", "Times that messages were missed and asked for again.", gaps),
    family("sidecars", "Other sidecars that are known.", sidecars.length),
    family("sidecar_lag_seconds", "How far behind the other sidecar this one may be.", lags),
    family("sidecar_in_sync", "Whether it is heard and has published all it has.", isInSync),
    family("sidecar_nodes", "Nodes connected to it.", nodes),
  ];
}
