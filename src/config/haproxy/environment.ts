/** What HAProxy knows besides its files, and the `global` lines that change it. */
import { hostname } from "node:os";
import { toWireText } from "../../protocol/text.js";
import { placeOf, refuse, type Line } from "./line.js";
import type { LocalPeer, ReadOptions } from "./model.js";

const ASSUMED_VERSION = "3.2";

export class Environment {
  readonly version: string;
  localPeer: LocalPeer;
  readonly #variables = new Map<string, string>();

  constructor(options: ReadOptions) {
    this.version = options.version ?? ASSUMED_VERSION;
    this.localPeer =
      options.localPeer === undefined
        ? { name: toWireText(options.hostname ?? hostname()), source: "hostname" }
        : { name: toWireText(options.localPeer), source: "option" };
    for (const [name, value] of Object.entries(options.env ?? process.env)) {
      if (value !== undefined) this.#variables.set(name, toWireText(value));
    }
    this.#variables.set("HAPROXY_LOCALPEER", this.localPeer.name);
    if (this.isAtLeast("3.1")) {
      this.#variables.set("HAPROXY_BRANCH", this.version.split(/[.-]/, 2).join("."));
    }
  }

  get(name: string): string | undefined {
    return this.#variables.get(name);
  }

  /** A branch such as 3.0 stands for its latest release. */
  isAtLeast(wanted: string): boolean {
    return versionIsAtLeast(this.version, wanted);
  }

  readGlobal(line: Line, followsPeers: boolean): void {
    const [keyword, ...names] = line.words;
    const [name = "", value = ""] = names;
    if (keyword === "setenv" || (keyword === "presetenv" && !this.#variables.has(name))) {
      this.#variables.set(name, value);
    } else if (keyword === "unsetenv") {
      for (const each of names) this.#variables.delete(each);
    } else if (keyword === "resetenv") {
      for (const each of this.#variables.keys()) {
        if (!names.includes(each)) this.#variables.delete(each);
      }
    } else if (keyword === "localpeer") {
      if (names.length !== 1) refuse("CFG_BAD_PEER", line, "localpeer needs one name");
      // From 3.1, HAProxy reads `global` in a pass of its own, ahead of the rest.
      if (this.localPeer.source === "option" || (followsPeers && !this.isAtLeast("3.1"))) return;
      this.localPeer = { name, source: "localpeer", ...placeOf(line) };
      this.#variables.set("HAPROXY_LOCALPEER", name);
    }
  }
}

export function versionIsAtLeast(version: string, wanted: string): boolean {
  const [have, want] = [version, wanted].map((text) =>
    text
      .split("-")[0]
      .split(".")
      .map((part) => parseInt(part, 10) || 0),
  );
  const index = have.findIndex((part, at) => part !== (want.at(at) ?? 0));
  return index < 0 || have[index] > (want.at(index) ?? 0);
}
