/** Hands each line to the reader of its section, and joins what they found. */
import { DATA_TYPES } from "../../protocol/data-types.js";
import type { Environment } from "./environment.js";
import {
  describeUnset,
  meant,
  placeOf,
  quote,
  refuse,
  refuseDuplicate,
  type Line,
} from "./line.js";
import type { ConfigTable, ConfigWarning, HaproxyConfig } from "./model.js";
import { PeersReader } from "./peers.js";
import { ProxyReader } from "./proxy.js";
import { readTable, withField } from "./table.js";
import { findUses } from "./uses.js";

const PROXY_SECTIONS = new Set(["defaults", "frontend", "backend", "listen"]);
const OTHER_SECTIONS = new Set(
  `acme cache crt-store fcgi-app healthcheck http-errors log-forward log-profile mailers
  namespace_list program resolvers ring traces userlist`.split(/\s+/),
);
/** `no` and `default` go before `log`. */
const UNUSED_IN_PEERS = new Set(["log", "no", "default"]);
/** A stick rule adds these to its table. */
const STICK_FIELDS = DATA_TYPES.filter(
  ({ kind }) => kind === "serverId" || kind === "serverKey",
).map((type) => ({ type, length: 1, periodMs: 0 }));

function nameOf(line: Line): string {
  const [keyword, name = ""] = line.words;
  if (/^[\w.:-]+$/.test(name)) return name;
  const rule = "a name of letters, digits and . : _ -";
  refuse("CFG_SYNTAX", line, `${keyword} needs ${rule}${name && `, not ${quote(name)}`}`);
}

export class Sections {
  /** The value of `${.SECTION}`. */
  currentName = "";
  #current: PeersReader | ProxyReader | "global" | "other" | undefined;
  #followsIndent = false;
  readonly #peers = new Map<string, PeersReader>();
  readonly #proxies: ProxyReader[] = [];
  readonly #defaults: ProxyReader[] = [];
  readonly #tables = new Map<string, ConfigTable>();
  readonly #proxyOfTable = new Map<string, ProxyReader>();

  constructor(
    private readonly environment: Environment,
    private readonly warnings: ConfigWarning[],
  ) {}

  /** A section does not go on into the next file. */
  endFile(): void {
    this.#current = undefined;
    this.currentName = "";
  }

  read(line: Line): void {
    const [keyword] = line.words;
    const current = this.#current;
    if (/[^!-~]/.test(keyword)) {
      const hint = "look for a no-break space or another invisible character";
      refuse("CFG_SYNTAX", line, `${quote(keyword)} is not a keyword; ${hint}`);
    }
    if (this.#open(line)) {
      this.currentName = line.words.at(1) ?? keyword;
    } else if (current === undefined) {
      refuse("CFG_SYNTAX", line, `${quote(keyword)} is outside any section`);
    } else if (current === "global") {
      this.environment.readGlobal(line, this.#peers.size > 0);
      if (keyword === "localpeer") this.#warnOfUnset(line);
    } else if (current instanceof PeersReader) {
      this.#readInPeers(line, current);
    } else if (current !== "other") {
      this.#readInProxy(line, current);
    }
    this.#followsIndent = line.isIndented;
  }

  finish(): Pick<HaproxyConfig, "sections" | "tables" | "uses"> {
    const sections = [...this.#peers.values()].map((reader) => reader.finish());
    const uses = findUses(this.#proxies, this.#tables);
    const sticky = new Set(uses.filter(({ kind }) => kind === "stick").map(({ table }) => table));
    const tables = [...this.#tables.values()].map((table) => {
      if (this.#proxyOfTable.get(table.id)?.isDisabled) return { ...table, peers: undefined };
      this.#checkNames(table);
      if (!sticky.has(table.id)) return table;
      return { ...table, fields: STICK_FIELDS.reduce(withField, table.fields) };
    });
    return { sections, tables, uses };
  }

  #open(line: Line): boolean {
    const [keyword] = line.words;
    if (keyword === "global") this.#current = "global";
    else if (keyword === "peers") this.#current = this.#openPeers(line);
    else if (PROXY_SECTIONS.has(keyword)) this.#current = this.#openProxy(line);
    else if (OTHER_SECTIONS.has(keyword)) this.#current = "other";
    else return false;
    return true;
  }

  #openPeers(line: Line): PeersReader {
    const name = nameOf(line);
    if (line.words.length > 2) refuse("CFG_SYNTAX", line, "peers takes only a name");
    const first = this.#peers.get(name);
    if (first) refuseDuplicate(line, `the peers section ${quote(name)}`, first.header);
    const reader = new PeersReader(line, this.environment);
    this.#peers.set(name, reader);
    return reader;
  }

  #openProxy(line: Line): ProxyReader {
    const { words } = line;
    const isDefaults = words[0] === "defaults";
    const isUnnamed = isDefaults && (words.length === 1 || words.at(1) === "from");
    const from = words.at(-2) === "from" ? words.at(-1) : undefined;
    let defaults = isDefaults ? undefined : this.#defaults.at(-1);
    if (from !== undefined) {
      defaults =
        this.#defaults.findLast(({ name }) => name === from) ??
        refuse("CFG_UNKNOWN_NAME", line, `no defaults section ${quote(from)} comes before this`);
    }
    const proxy = new ProxyReader(words[0], isUnnamed ? "defaults" : nameOf(line), defaults);
    this.#proxies.push(proxy);
    if (isDefaults) this.#defaults.push(proxy);
    return proxy;
  }

  #readInPeers(line: Line, peers: PeersReader): void {
    const [keyword] = line.words;
    if (UNUSED_IN_PEERS.has(keyword)) return;
    if (keyword === "table") this.#addTable(line, { kind: "peers", name: peers.name });
    else if (peers.read(line)) this.#warnOfUnset(line);
    // A newer HAProxy, or a module, may have sections that are not listed here.
    else if (this.#followsIndent && !line.isIndented) this.#current = "other";
    else refuse("CFG_SYNTAX", line, `${quote(keyword)} is not a keyword of a peers section`);
  }

  #readInProxy(line: Line, proxy: ProxyReader): void {
    if (line.words[0] !== "stick-table") {
      proxy.read(line);
      return;
    }
    if (proxy.kind === "defaults") refuse("CFG_BAD_TABLE", line, "defaults cannot hold a table");
    this.#addTable(line, { kind: "proxy", name: proxy.name }, proxy.kind !== "backend");
    this.#proxyOfTable.set(proxy.name, proxy);
  }

  #addTable(line: Line, owner: ConfigTable["owner"], isInFrontend = false): void {
    const table = { ...readTable(line, owner), isInFrontend };
    const first = this.#tables.get(table.id);
    if (first) refuseDuplicate(line, `the table ${quote(table.id)}`, first);
    this.#tables.set(table.id, table);
    this.#warnOfUnset(line);
  }

  #checkNames(table: ConfigTable): void {
    const { peers, writeTo } = table;
    if (peers !== undefined && !this.#peers.has(peers)) {
      refuse(
        "CFG_UNKNOWN_NAME",
        table,
        `the peers section ${quote(peers)} is not defined${meant(peers, this.#peers.keys())}`,
      );
    }
    if (writeTo === undefined) return;
    const target =
      this.#tables.get(writeTo) ??
      refuse(
        "CFG_UNKNOWN_NAME",
        table,
        `write-to names ${quote(writeTo)}, which is not defined${meant(writeTo, this.#tables.keys())}`,
      );
    if (target.keyType !== table.keyType || target.keySize !== table.keySize) {
      refuse("CFG_BAD_TABLE", table, `write-to needs the key type and len of ${quote(writeTo)}`);
    }
  }

  #warnOfUnset(line: Line): void {
    if (line.unset.length === 0) return;
    const message = `${describeUnset(line.unset)}, so HAProxy may read this line differently`;
    this.warnings.push({ code: "CFG_VARIABLE_UNSET", ...placeOf(line), message });
  }
}
