/** The nodes and the other sidecars as tiles, those in trouble first. */
import type { VNode } from "preact";
import type { Peer } from "../data/answers.js";
import type { Api } from "../data/api.js";
import type { Fleet, FleetNode } from "../data/fleet.js";
import { usePoll, type Polled } from "../data/poll.js";
import { counted, moment, perSecond, span } from "../format.js";
import { Answer, Empty, Panel } from "../parts/panel.js";
import { Some } from "../parts/small.js";

const PEERS_EVERY_MS = 10_000;
const TILES_SHOWN = 12;
const TONES = ["bad", "warn", "good", "idle"] as const;

interface Tile {
  readonly id: string;
  readonly name: string;
  readonly tone: (typeof TONES)[number];
  readonly state: string;
  readonly details: readonly (string | false | undefined)[];
}

type Since = (ageMs: number) => string;

const BY_NAME = new Intl.Collator("en", { numeric: true });

function Tiles({ tiles }: { tiles: Tile[] }): VNode {
  const sorted = tiles.toSorted(
    (a, b) => TONES.indexOf(a.tone) - TONES.indexOf(b.tone) || BY_NAME.compare(a.name, b.name),
  );
  return (
    <Some of={sorted} count={TILES_SHOWN}>
      {(shown) => (
        <ul class="tiles">
          {shown.map(({ id, name, tone, state, details }) => (
            <li key={id} class={tone}>
              <div>
                <b class="name">{name}</b> <span class="state">{state}</span>
              </div>
              {details.filter(Boolean).map((detail) => (
                <p class="quiet">{detail}</p>
              ))}
            </li>
          ))}
        </ul>
      )}
    </Some>
  );
}

function nodeTile({ name, isUp, isInSync, received }: FleetNode, since: Since, peer?: Peer): Tile {
  const { address, uptimeMs, absentMs } = peer ?? {};
  const host = address?.replace(/:\d+$/, "");
  if (!isUp) {
    const details = [absentMs !== undefined && since(absentMs), host];
    return { id: name, name, tone: "bad", state: "away", details };
  }
  const details = [
    received === undefined ? "measuring traffic…" : `updates in ${perSecond(received)}`,
    host && uptimeMs !== undefined && `${host} · ${since(uptimeMs)}`,
  ];
  const state = isInSync ? "in sync" : "in resync";
  return { id: name, name, tone: isInSync ? "good" : "warn", state, details };
}

function nodeTiles(nodes: readonly FleetNode[], polled: Polled<{ peers: Peer[] }>): Tile[] {
  const { data: { peers = [] } = {}, atMs = 0 } = polled;
  // A time stays true until the next answer, as an age would not.
  const since: Since = (ageMs) => `since ${moment(atMs - ageMs, "minute")}`;
  const byName = new Map(peers.map((peer) => [peer.name, peer]));
  const own = new Set(nodes.map(({ name }) => name));
  const remote = peers.filter(({ name, status }) => status === "REMOTE" && !own.has(name));
  return [
    ...nodes.map((node) => nodeTile(node, since, byName.get(node.name))),
    ...remote.map(({ name }): Tile => {
      return { id: name, name, tone: "idle", state: "remote", details: ["at another sidecar"] };
    }),
  ];
}

interface Props {
  api?: Api;
  fleet: Polled<Fleet>;
  revision: unknown;
}

export function Nodes({ api, fleet, revision }: Props): VNode {
  const peers = usePoll(
    api && { id: "peers", ask: () => api.peers(), everyMs: PEERS_EVERY_MS, revision },
  );
  return (
    <Panel title="Nodes">
      <Answer of={fleet}>
        {({ nodes }) => {
          const tiles = nodeTiles(nodes, peers);
          if (tiles.length > 0) return <Tiles tiles={tiles} />;
          return (
            <Empty>
              No node has connected yet. List stickd in HAProxy's <code>peers</code> section, and
              run <code>stickd check -f haproxy.cfg</code>.
            </Empty>
          );
        }}
      </Answer>
    </Panel>
  );
}

export function Sites({ fleet }: Pick<Props, "fleet">): VNode | null {
  const sites = fleet.data?.sites;
  if (!sites) return null;
  const tiles = sites.sidecars.map(({ id, name, isInSync, lagMs, nodes }): Tile => {
    const details = [`${counted(nodes, "node")}, lag ${span(lagMs)}`, id];
    const state = isInSync ? "in sync" : "behind";
    return { id, name, tone: isInSync ? "good" : "warn", state, details };
  });
  return (
    <Panel title="Other sites" note={sites.isRedisUp ? "Redis is up" : "Redis is out of reach"}>
      <Answer of={fleet}>
        {() =>
          tiles.length > 0 ? <Tiles tiles={tiles} /> : <Empty>No other sidecar is heard.</Empty>
        }
      </Answer>
    </Panel>
  );
}
