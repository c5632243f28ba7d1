/** Reads who is in a peers section, in the `peer` form or the `bind` and `server` form. */
import { parseAddress } from "../address.js";
import type { Environment } from "./environment.js";
import { placeOf, quote, refuse, refuseDuplicate, type Line } from "./line.js";
import type { ConfigPeer, PeersSection } from "./model.js";

type Endpoint = Pick<ConfigPeer, "address" | "addressText">;
type Options = Pick<ConfigPeer, "ssl" | "shard">;

const NO_ENDPOINT: Endpoint = { address: undefined, addressText: "" };

function readCount(line: Line, what: string, text = ""): number {
  if (/^\d{1,9}$/.test(text)) return Number(text);
  refuse("CFG_BAD_PEER", line, `${what} needs a number, not ${quote(text)}`);
}

function readOptions(line: Line, from: number, defaults: Options): Options {
  let { ssl, shard } = defaults;
  const words = line.words.slice(from);
  for (const [index, word] of words.entries()) {
    if (word === "ssl" || word === "no-ssl") ssl = word === "ssl";
    if (word === "shard") shard = readCount(line, word, words.at(index + 1));
  }
  return { ssl, shard };
}

export class PeersReader {
  readonly #members: (Endpoint & Options & { readonly line: Line })[] = [];
  #serverDefaults: Options = { ssl: false, shard: 0 };
  #bindOptions: Options = { ssl: false, shard: 0 };
  #bind: Endpoint | undefined;
  #disabled = false;
  #shards = 0;

  constructor(
    readonly header: Line,
    private readonly environment: Environment,
  ) {}

  get name(): string {
    return this.header.words[1];
  }

  /** False for a keyword that is not about the members of a section. */
  read(line: Line): boolean {
    const [keyword] = line.words;
    if (keyword === "peer" || keyword === "server") this.#readMember(line);
    else if (keyword === "bind") this.#readBind(line);
    else if (keyword === "default-bind")
      this.#bindOptions = readOptions(line, 1, this.#bindOptions);
    else if (keyword === "default-server") {
      this.#serverDefaults = readOptions(line, 1, this.#serverDefaults);
    } else if (keyword === "shards") {
      this.#shards = readCount(line, keyword, line.words.at(1));
      if (this.#shards === 0) refuse("CFG_BAD_PEER", line, "shards needs a number above 0");
    } else if (keyword === "disabled" || keyword === "enabled") {
      this.#disabled = keyword === "disabled";
    } else return false;
    return true;
  }

  /** Which peer is local is known only once every file is read. */
  finish(): PeersSection {
    const peers: ConfigPeer[] = [];
    for (const { line, ...member } of this.#members) {
      const [keyword, name] = line.words;
      const isLocal = name === this.environment.localPeer.name;
      const takesBind = isLocal && keyword === "server";
      // HAProxy passes over such a line, so that one file can serve nodes of several names.
      if (member.addressText === "" && !takesBind) continue;
      const first = isLocal ? peers.find((peer) => peer.isLocal) : undefined;
      if (first) refuseDuplicate(line, `the local peer ${quote(name)}`, first);
      peers.push({
        ...placeOf(line),
        ...member,
        ...(takesBind && (this.#bind ?? NO_ENDPOINT)),
        name,
        isLocal,
        ssl: isLocal ? this.#bindOptions.ssl : member.ssl,
        // HAProxy ignores a shard that the section does not have.
        shard: member.shard > this.#shards ? 0 : member.shard,
      });
    }
    const { name, header } = this;
    return { ...placeOf(header), name, disabled: this.#disabled, shards: this.#shards, peers };
  }

  #readMember(line: Line): void {
    const [keyword] = line.words;
    if (line.words.length < 2) refuse("CFG_BAD_PEER", line, `${keyword} needs a name`);
    if (keyword === "peer" && this.#bind) this.#refuseMix(line);
    const options = readOptions(line, 2, this.#serverDefaults);
    this.#members.push({ line, ...this.#readEndpoint(line, line.words.at(2)), ...options });
  }

  #readBind(line: Line): void {
    if (this.#members.some((member) => member.line.words[0] === "peer")) this.#refuseMix(line);
    if (this.#bind) refuse("CFG_BAD_PEER", line, "a peers section can have only one bind line");
    if (line.words.length < 2) refuse("CFG_BAD_PEER", line, "bind needs an address");
    this.#bind = this.#readEndpoint(line, line.words[1]);
    this.#bindOptions = readOptions(line, 2, this.#bindOptions);
  }

  #readEndpoint(line: Line, written = ""): Endpoint {
    const unset = [...line.unset];
    // An address has its variables expanded even outside quotes.
    const addressText = written.replace(/\$\{\w+\}|\$\w+/g, (variable) => {
      const name = variable.replace(/\W/g, "");
      const value = this.environment.get(name);
      if (value === undefined) unset.push(name);
      return value ?? "";
    });
    const hostAndPort = addressText.replace(/^(?:stream\+)?(?:ipv[46]|(?:mp)?tcp[46]?)@/, "");
    const address = parseAddress(hostAndPort);
    if (!address && /^[^@/]*:[^@/]*$/.test(hostAndPort)) {
      refuse("CFG_BAD_PEER", { ...line, unset }, `${quote(addressText)} is not a host and a port`);
    }
    return { address, addressText };
  }

  #refuseMix(line: Line): never {
    refuse("CFG_BAD_PEER", line, "a section cannot have both bind and peer; write server for peer");
  }
}
