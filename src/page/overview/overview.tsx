/** The whole fleet: its nodes and sites, its tables, and the latest changes. */
import type { VNode } from "preact";
import type { Api } from "../data/api.js";
import type { Fleet } from "../data/fleet.js";
import type { Polled } from "../data/poll.js";
import { Changes } from "./changes.js";
import { Nodes, Sites } from "./nodes.js";
import { Tables } from "./tables.js";

interface Props {
  api?: Api;
  fleet: Polled<Fleet>;
  revision: unknown;
}

export function Overview({ api, fleet, revision }: Props): VNode {
  return (
    <>
      <h1 class="unseen">The fleet</h1>
      <Nodes api={api} fleet={fleet} revision={revision} />
      <Sites fleet={fleet} />
      <Tables fleet={fleet} />
      {api && <Changes api={api} />}
    </>
  );
}
