/** The tables, with their fill and traffic. */
import type { VNode } from "preact";
import type { Fleet, FleetTable } from "../data/fleet.js";
import { NEARLY_FULL } from "../data/open-status.js";
import type { Polled } from "../data/poll.js";
import { figure, percent, perSecond } from "../format.js";
import { Answer, Empty, Panel } from "../parts/panel.js";
import { Bar, Some, TableLink } from "../parts/small.js";

const TABLES_SHOWN = 20;

function Row({
  table: { name, role, entries, fill, received, sent },
}: {
  table: FleetTable;
}): VNode {
  return (
    <tr>
      <th scope="row">
        <TableLink name={name} />
      </th>
      <td class="quiet roomy">{role}</td>
      <td class="number">{figure(entries)}</td>
      <td class="number">{fill === undefined ? "–" : percent(fill)}</td>
      <td class="gauge roomy">
        {fill !== undefined && <Bar share={fill} isHigh={fill >= NEARLY_FULL} />}
      </td>
      <td class="number">{perSecond(received)}</td>
      <td class="number">{perSecond(sent)}</td>
    </tr>
  );
}

function Listing({ tables }: { tables: readonly FleetTable[] }): VNode {
  return (
    <div class="scrolls">
      <table>
        <thead>
          <tr>
            <th>Table</th>
            <th class="roomy">Role</th>
            <th class="number">Keys</th>
            <th class="number">Fill</th>
            <td class="roomy" />
            <th class="number">In</th>
            <th class="number">Out</th>
          </tr>
        </thead>
        <tbody>
          {tables.map((table) => (
            <Row key={table.name} table={table} />
          ))}
        </tbody>
      </table>
    </div>
  );
}

export function Tables({ fleet }: { fleet: Polled<Fleet> }): VNode {
  return (
    <Panel title="Tables" note="In and out are updates from and to the nodes">
      <Answer of={fleet}>
        {({ tables }) =>
          tables.length === 0 ? (
            <Empty>No tables yet. stickd learns them from the nodes.</Empty>
          ) : (
            <Some of={tables} count={TABLES_SHOWN}>
              {(shown) => <Listing tables={shown} />}
            </Some>
          )
        }
      </Answer>
    </Panel>
  );
}
