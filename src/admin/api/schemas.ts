/** What requests must look like, and what answers do. The OpenAPI file is made from these. */
import { z } from "zod";
import { reasonText, recordedChange } from "../changes/change.js";
import { DEFAULT_CHANGES_SHOWN, MAX_CHANGES, VIAS } from "../changes/origin.js";
import { MAX_FILTERS, MAX_TOP, OPERATORS, type Filter } from "../tables/query.js";
import { STATUS_OF, type ErrorCode } from "./errors.js";

const DEFAULT_PAGE_ENTRIES = 100;
const MAX_PAGE_ENTRIES = 1000;
const DEFAULT_TOP = 10;

/** The schemas that have a name in the OpenAPI file. */
export const components = z.registry<{ id: string }>();

function named<Schema extends z.ZodType>(id: string, schema: Schema): Schema {
  components.add(schema, { id });
  return schema;
}

const text = z.string();
const count = z.int().min(0);
/** The clock is finer than a millisecond. */
const ms = z.number();
const lifeMs = ms.describe("The time left to live; 0 in a table without expire.");
const role = z.enum(["cluster", "others", "local", "shared", "ignored"]);
const value = z
  .union(
    [z.int("give an integer past 2^53 as a string"), text],
    "expected a whole number, as a string if it is past 2^53, or a server's name",
  )
  .describe("Integers past 2^53 are strings, and so is server_key.");
const data = named("Data", z.record(text, value).describe("By field, such as gpt0 or gpc[1]."));
const stored = z
  .boolean()
  .describe("False if the disk is failing: a restart would undo the change.");

export const info = named(
  "Info",
  z.object({
    name: text,
    version: text,
    pid: count,
    uptimeMs: ms,
    memoryBytes: count,
    dataDir: text,
    peers: z.object({ known: count, connected: count, inSync: count }),
    tables: count,
    entries: count,
    mismatches: count,
    storage: z.object({
      isHealthy: z.boolean(),
      failures: count,
      damagedFiles: count,
      sizeBytes: count,
      commits: count,
      snapshots: count,
    }),
  }),
);

export const access = named("Access", z.object({ access: z.enum(["read", "write"]) }));

const peerTable = z.object({
  name: text,
  role,
  updatesIn: count,
  updatesOut: count,
  unsent: count,
  hasMoreUnsent: z.boolean().describe("Counting stopped at unsent."),
  unacknowledged: count,
  mismatches: z.array(z.object({ code: text, message: text })),
});

export const peer = named(
  "Peer",
  z.object({
    name: text,
    status: z
      .enum(["ESTA", "CONN", "NONE", "REMOTE"])
      .describe("Established, being dialled, neither, or connected to another sidecar."),
    address: text.optional(),
    direction: z.enum(["in", "out"]).optional(),
    tls: z.boolean().optional(),
    uptimeMs: ms.optional(),
    absentMs: ms.optional(),
    lastHeartbeatAgeMs: ms.optional(),
    resync: z.enum(["learning", "waiting", "teaching", "finished"]).optional(),
    inSync: z.boolean(),
    reconnects: count,
    lastError: z.object({ code: text, message: text, ageMs: ms }).optional(),
    clash: z
      .object({ addresses: z.array(text), message: text, ageMs: ms })
      .optional()
      .describe("Two live nodes go by this name. The message says what to do."),
    tables: z.array(peerTable),
  }),
);

const refused = z.object({
  name: text.optional().describe("The peer name that it gave, if it came that far."),
  address: text.describe("Without the port."),
  count,
  code: text,
  message: text,
  ageMs: ms.describe("Since the last time."),
});

const redis = z.object({
  url: text.describe("Without users and passwords."),
  channel: text,
  status: z.enum(["connecting", "up", "down"]),
  outages: count,
  error: text.optional().describe("Why it is down."),
  id: text.describe("This sidecar's."),
});

const sidecar = z.object({
  name: text,
  id: text,
  lagMs: ms.describe("How far behind it this sidecar may be."),
  lastHeardAgeMs: ms,
  inSync: z.boolean().describe("It is heard, and has published all it has."),
  nodes: z.array(text),
});

export const peers = named(
  "Peers",
  z.object({
    peers: z.array(peer),
    refused: z.array(refused).describe("Callers that were turned away lately, the latest first."),
    redis: redis.optional().describe("With --redis."),
    sidecars: z.array(sidecar).optional().describe("With --redis: the other sidecars."),
  }),
);

export const table = named(
  "Table",
  z.object({
    name: text,
    role,
    keyType: z.enum(["integer", "ip", "ipv6", "string", "binary"]).optional(),
    keySize: count.optional(),
    expireMs: ms.describe("0 for never."),
    entries: count,
    maxEntries: count.optional(),
    fields: z.array(text).describe("The names in each entry's data."),
  }),
);

export const tables = named("Tables", z.object({ tables: z.array(table) }));

const entry = named("Entry", z.object({ key: text, expireMs: lifeMs, data }));

export const page = named(
  "Page",
  z.object({
    entries: z.array(entry),
    next: text.optional().describe("The cursor of the next page; absent after the last."),
  }),
);

export const ranking = named(
  "Ranking",
  z.object({ field: text, entries: z.array(entry).describe("The heaviest first.") }),
);

export const entryDetail = named(
  "EntryDetail",
  entry.extend({
    reason: z
      .object({ text, via: z.enum(VIAS), ageMs: ms })
      .optional()
      .describe("Why an operator set it, if that was through this sidecar."),
    setBy: text.optional().describe("In a shared table: who wrote the entry last."),
    parts: z
      .array(z.object({ peer: text, expireMs: lifeMs, data }))
      .optional()
      .describe("In a summed table: what each node holds."),
    tags: z
      .array(z.object({ field: text, value, setBy: text, ageMs: ms }))
      .optional()
      .describe("In a summed table: who set each tag, and how long ago."),
  }),
);

export const outcome = named(
  "Outcome",
  z.object({
    stored,
    applied: z.array(text).describe("Nodes that have acknowledged the change."),
    pending: z
      .array(text)
      .describe("Nodes that get it when they connect or finish reloading, or when Redis returns."),
    elsewhere: z
      .array(text)
      .optional()
      .describe("With --redis: nodes of other sidecars, to which it is on its way."),
  }),
);

export const setOutcome = named(
  "SetOutcome",
  outcome.extend({
    expireMs: lifeMs,
    written: count.optional().describe("Of a list: how many different keys it had."),
    warnings: z.array(text).optional(),
  }),
);
export const clearOutcome = named(
  "ClearOutcome",
  outcome.extend({
    removed: count,
    tables: z.array(text).describe("Those that lost an entry."),
    heldIn: z
      .array(text)
      .optional()
      .describe("Of a key that was not there: the tables that hold it."),
  }),
);
export const forgetOutcome = named("ForgetOutcome", z.object({ stored }));

const errorCode = z.enum(Object.keys(STATUS_OF) as ErrorCode[]);
export const failure = named(
  "Error",
  z.object({ error: z.object({ code: errorCode, message: text }) }),
);

const reason = reasonText.optional().describe("For the record of changes.");

export const change = named(
  "Change",
  z.strictObject(
    {
      data,
      ttlMs: z
        .int()
        .min(1)
        .optional()
        .describe("At most the table's expire, which is the default."),
      reason,
    },
    {
      error: ({ code }) =>
        code === "invalid_type" ? 'expected JSON such as {"data":{"gpt0":1}}' : undefined,
    },
  ),
);

const FILTER = new RegExp(`^([^:]+):(${OPERATORS.join("|")}):(.*)$`);

const filter = text
  .regex(FILTER, `expected FIELD:OP:VALUE, where OP is one of ${OPERATORS.join(", ")}`)
  .transform((written): Filter => {
    const [, field, operator, wanted] = FILTER.exec(written) ?? ["", "", "", ""];
    return { field, operator: operator as Filter["operator"], value: wanted };
  });

export const pageQuery = z.strictObject({
  limit: z.coerce.number().int().min(1).max(MAX_PAGE_ENTRIES).default(DEFAULT_PAGE_ENTRIES),
  cursor: text
    .regex(/^\d{1,10}$/, "expected the next of an earlier page")
    .transform(Number)
    .optional()
    .describe("The next of the page before."),
  filter: z
    .array(filter)
    .max(MAX_FILTERS)
    .optional()
    .describe("FIELD:OP:VALUE, such as gpt0:gt:0. All must hold."),
});

export const topQuery = z.strictObject({
  field: text.optional().describe("By default http_req_rate, or else the first count."),
  limit: z.coerce.number().int().min(1).max(MAX_TOP).default(DEFAULT_TOP),
});

export const keyQuery = z.strictObject({
  key: z.string("missing; write key= for the empty key").describe("As listed. It may be empty."),
});

export const allQuery = z.strictObject({
  reason,
  all: z
    .literal("true", "no key is given; to clear the whole table, add ?all=true")
    .describe("Confirms that no key was meant."),
});

export const noQuery = z.strictObject({});

export const reasonQuery = z.strictObject({ reason });

export const changesQuery = z.strictObject({
  limit: z.coerce.number().int().min(1).max(MAX_CHANGES).default(DEFAULT_CHANGES_SHOWN),
});

export const changes = named("Changes", z.object({ changes: z.array(recordedChange) }));

export const found = named(
  "Found",
  z.object({
    tables: z
      .array(z.object({ table: text, fields: z.array(text), entry: entryDetail }))
      .describe("Those that hold the key. A pair is here once, as its cluster table."),
    searched: z.array(text).describe("All that could hold it."),
  }),
);

const keys = z.array(text, 'expected keys as strings, such as ["192.0.2.1"]');

export const listChange = named("ListChange", change.extend({ keys }));

export const selection = named(
  "Selection",
  z
    .strictObject({
      keys: keys.optional(),
      filter: z
        .array(filter)
        .min(1)
        .max(MAX_FILTERS)
        .optional()
        .describe("In place of keys: FIELD:OP:VALUE. All must hold."),
      reason,
    })
    .refine((given) => !given.keys !== !given.filter, "expected either keys or filter"),
);
