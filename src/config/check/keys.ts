/** Finds keys that a table of addresses cannot hold. HAProxy skips such a rule without a word. */
import { escapeText } from "../../protocol/text.js";
import type { TableUse } from "../haproxy/model.js";
import { finding, type Finding } from "./finding.js";
import type { CheckedTable } from "./roles.js";

/** Only samples that are known to be text: any other header or parameter may carry an address. */
const TEXT_SAMPLES = [
  /path|pathq|url|base|query|ssl_fc_sni|req\.ssl_sni|http_auth_(user|bearer)|(req\.)?cook\([^)]*\)/,
  /(req\.)?f?hdr\((user-agent|authorization|cookie|referer|[\w-]*(key|token))(,[^)]*)?\)/,
];
/** Other converters could take an address out of the text. */
const TEXT_KEY = new RegExp(
  `^(${TEXT_SAMPLES.map(({ source }) => source).join("|")})(,lower|,upper)*$`,
  "i",
);

function isClientAddress({ key = "" }: TableUse): boolean {
  return /^src(,ipmask\([^)]*\))?$/.test(key);
}

export function* checkKeys(
  tables: readonly CheckedTable[],
  uses: readonly TableUse[],
): Generator<Finding> {
  const byId = new Map<string | undefined, CheckedTable>(tables.map((table) => [table.id, table]));
  // These keep a table for each kind of address.
  const covered = new Set(
    uses
      .filter((use) => isClientAddress(use) && byId.get(use.table)?.keyType === "ipv6")
      .map(({ proxy }) => proxy),
  );
  for (const use of uses) {
    const table = byId.get(use.table);
    if (table?.keyType !== "ip" && table?.keyType !== "ipv6") continue;
    const { key = "", proxy } = use;
    const place = use.variable ?? use.acl ?? use;
    if (TEXT_KEY.test(key)) {
      yield finding(
        "KEY_NOT_ADDRESS",
        place,
        `${escapeText(key)} is no address, and ${table.label} has type ${table.keyType}, so ${escapeText(use.keyword)} does nothing`,
        'use a table of "type string", with a len that holds the key',
      );
    } else if (
      table.keyType === "ip" &&
      use.takesIpv6 &&
      isClientAddress(use) &&
      !covered.has(proxy)
    ) {
      yield finding(
        "IPV6_NOT_COVERED",
        place,
        `${escapeText(proxy)} takes IPv6 clients, and ${table.label} has type ip, so this rule passes them by`,
        'give the table "type ipv6", which holds both kinds of address',
      );
    }
  }
}
