/** What the page reads of the API's answers. deploy/openapi.json describes them in full. */

export type Access = "read" | "write";
export type Value = number | string;
export type Data = Readonly<Partial<Record<string, Value>>>;

export interface Status {
  ok: boolean;
  summary: string;
  problems: { message: string; fix?: string }[];
  omitted: number;
}

export interface Peer {
  name: string;
  status: "ESTA" | "CONN" | "NONE" | "REMOTE";
  inSync: boolean;
  address?: string;
  uptimeMs?: number;
  absentMs?: number;
}

export interface Table {
  name: string;
  role: string;
  keyType?: string;
  expireMs: number;
  entries: number;
  fields: string[];
}

export interface Entry {
  key: string;
  expireMs: number;
  data: Data;
}

export interface Ranking {
  field: string;
  entries: Entry[];
}

export interface Holding {
  table: string;
  fields: string[];
  entry: Entry & {
    reason?: { text: string };
    setBy?: string;
    parts?: { peer: string; expireMs: number; data: Data }[];
    tags?: { field: string; value: Value; setBy: string; ageMs: number }[];
  };
}

export interface Found {
  tables: Holding[];
  searched: string[];
}

export interface Outcome {
  stored: boolean;
  applied: string[];
  pending: string[];
  elsewhere?: string[];
  warnings?: string[];
}

export interface Change {
  time: string;
  via: string;
  command: "set" | "clear" | "import" | "forget";
  tables: string[];
  key?: string;
  isWholeTable?: true;
  peer?: string;
  filters?: string[];
  data?: Record<string, string>;
  expireMs?: number;
  entries?: number;
  reason?: string;
}

export interface Bucket {
  time: string;
  keys: number;
  p50: number;
  p90: number;
  p99: number;
  max: number;
  top?: { key: string; value: number }[];
  over?: number;
}

export interface History {
  field: string;
  periodMs?: number;
  stepMs: number;
  from: string;
  to: string;
  buckets: Bucket[];
  limit?: {
    value: number;
    countedAbove: number;
    mostKeys: number;
    buckets: number;
    first?: string;
    last?: string;
  };
}
