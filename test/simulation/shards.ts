/** Which peer is sent which key, in a peers section with `shards`. */

/** A peer as haproxy.cfg lists it. Shard 0 takes every key. */
export interface Peer {
  readonly name: string;
  readonly shard: number;
}

export const SHARDS = 2;

/** As in HAProxy it depends on the table too, though the hash is another: FNV-1a. */
export function shardOf(table: string, key: string) {
  let hash = 0x811c9dc5;
  for (const byte of Buffer.from(`${key} ${table}`)) hash = Math.imul(hash ^ byte, 0x01000193);
  return ((hash >>> 16) % SHARDS) + 1;
}

export function takes({ shard }: Peer, table: string, key: string) {
  return shard === 0 || shard === shardOf(table, key);
}
