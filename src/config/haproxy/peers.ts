/** Reads who is in a peers section, in the `peer` form or the `bind` and `server` form. */
import { parseAddress } from "../../peers/address.js";
import type { Environment } from "./environment.js";
import { placeOf, quote, refuse, refuseDuplicate, type Line } from "./line.js";
import type { ConfigPeer, PeersSection } from "./model.js";

interface Endpoint extends Pick<ConfigPeer, "address" | "addressText"> {
  readonly line: Line;
}

type Options = Pick<ConfigPeer, "ssl" | "shard">;

const TCP_PREFIX = /^(?:stream\+)?(?:ipv[46]|(?:mp)?tcp[46]?)@/;

/** A path, or an address of another family, needs none. */
function requirePort({ line, address, addressText }: Endpoint): void {
  if (address || /[@/]/.test(addressText.replace(TCP_PREFIX, ""))) return;
  refuse("CFG_BAD_PEER", line, `${quote(addressText)} is not a host and a port`);
}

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
  readonly #members: (Endpoint & Options)[] = [];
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
    for (const member of this.#members) {
      const { line } = member;
      const [keyword, name] = line.words;
      const isLocal = name === this.environment.localPeer.name;
      const takesBind = isLocal && keyword === "server";
      // HAProxy passes over such a line, so that one file can serve nodes of several names.
      if (member.addressText === "" && !takesBind) continue;
      if (!takesBind) requirePort(member);
      else if (member.address) {
        refuse("CFG_BAD_PEER", line, "the local peer's address goes on a bind line, not on server");
      }
      const first = peers.find((peer) => peer.name === name);
      if (first) refuseDuplicate(line, `the peer ${quote(name)}`, first);
      const { address, addressText = "" } = (takesBind ? this.#bind : member) ?? {};
      peers.push({
        ...placeOf(line),
        address,
        addressText,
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
    this.#members.push({ ...this.#readEndpoint(line, line.words.at(2)), ...options });
  }

  #readBind(line: Line): void {
    if (this.#members.some((member) => member.line.words[0] === "peer")) this.#refuseMix(line);
    if (this.#bind) refuse("CFG_BAD_PEER", line, "a peers section can have only one bind line");
    if (line.words.length < 2) refuse("CFG_BAD_PEER", line, "bind needs an address");
    this.#bind = this.#readEndpoint(line, line.words[1]);
    requirePort(this.#bind);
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
    const address = parseAddress(addressText.replace(TCP_PREFIX, ""));
    return { address, addressText, line: { ...line, unset } };
  }

  #refuseMix(line: Line): never {
    refuse("CFG_BAD_PEER", line, "a section cannot have both bind and peer; write server for peer");
  }
}
