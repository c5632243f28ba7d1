/**
 * Address ranges. Every address is held as IPv6, and IPv4 in its mapped form, so that a caller
 * matches the same ranges whether it reached an IPv4 or a dual-stack socket.
 */
import { isIPv4, isIPv6 } from "node:net";

export interface Range {
  /** As the user wrote it. */
  readonly text: string;
  readonly prefix: bigint;
  readonly hostBits: bigint;
}

const MAPPED = 0xffffn << 32n;

function ipv4Value(text: string): bigint {
  return text.split(".").reduce((value, part) => (value << 8n) | BigInt(part), 0n);
}

function groupsOf(text: string): bigint[] {
  return (text === "" ? [] : text.split(":")).flatMap((group) =>
    group.includes(".")
      ? [ipv4Value(group) >> 16n, ipv4Value(group) & 0xffffn]
      : BigInt(`0x${group}`),
  );
}

function addressValue(host: string): bigint | undefined {
  if (isIPv4(host)) return MAPPED | ipv4Value(host);
  if (!isIPv6(host)) return undefined;
  const [head, tail = []] = host.replace(/%.*/, "").split("::").map(groupsOf);
  const zeros = Array<bigint>(8 - head.length - tail.length).fill(0n);
  return [...head, ...zeros, ...tail].reduce((value, group) => (value << 16n) | group, 0n);
}

/** `ADDRESS` or `ADDRESS/BITS`. As in HAProxy, bits past the prefix are ignored. */
export function parseRange(text: string): Range | undefined {
  const match = /^([^/%]+)(?:\/(\d{1,3}))?$/.exec(text);
  const value = match ? addressValue(match[1]) : undefined;
  if (!match || value === undefined) return undefined;
  const width = isIPv4(match[1]) ? 32 : 128;
  const hostBits = BigInt(width - Number(match.at(2) ?? width));
  return hostBits < 0n ? undefined : { text, prefix: value >> hostBits, hostBits };
}

export function isInRanges(host: string, ranges: readonly Range[]): boolean {
  const value = addressValue(host);
  return value !== undefined && ranges.some(({ prefix, hostBits }) => value >> hostBits === prefix);
}

const LOOPBACK = ["127.0.0.0/8", "::1"].flatMap((text) => parseRange(text) ?? []);

/** Of host names only `localhost` counts, since another may resolve to anything. */
export function isLoopback(host: string): boolean {
  return host.toLowerCase() === "localhost" || isInRanges(host, LOOPBACK);
}

/** An IPv4 caller of a dual-stack socket, written as its operator knows it. */
export function unmapHost(host: string): string {
  return host.replace(/^::ffff:(?=\d+\.)/, "");
}
