// The edges of `export` and `import` that need no HAProxy.
import { Readable } from "node:stream";
import { describe, expect, test } from "vitest";
import { LATEST_TIME } from "../../src/admin/transfer/format.js";
import { importLines } from "../../src/admin/transfer/importer.js";
import { ShowTable } from "../../src/admin/transfer/show-table.js";
import { Spool } from "../../src/admin/transfer/spool.js";
import { FILLED, Rig } from "../fuzz/rig.js";

test("times before 1970 or after 2248 are exported as the nearest that import takes", async () => {
  const rig = await Rig.open(FILLED);
  const [shared, summed] = ["shared", "summed"].map((kind) =>
    rig.engine.catalog.tables.find((table) => table.kind === kind),
  );
  if (shared?.kind !== "shared" || summed?.kind !== "summed") throw new Error("a table is missing");
  shared.commit(1, shared.originOf(1), LATEST_TIME);
  summed.tags.write(1, summed.tags.all[0], 9, 0, 1, -LATEST_TIME);
  const lines = await rig.export();
  expect(lines.join()).toContain(`"endsAt":${LATEST_TIME}`);
  expect(lines.join()).toContain('"setAt":0');
  const { running } = (await Rig.open({})).commands;
  expect(await importLines(running, Readable.from([lines]))).toMatchObject({ imported: 9 });
});

test("a line of show table that is megabytes long is refused", () => {
  const reader = new ShowTable({ nodes: [], peer: undefined, savedAt: 0 });
  expect(() => reader.take(`key=${"x".repeat(16e6)}`)).toThrow("is over 1 MiB");
});

describe("a saved show table", () => {
  const shape = {
    keyType: "ip",
    keySize: 4,
    expireMs: 60_000,
    store: ["gpt0"] as string[],
  } as const;
  const tables = [{ ...shape, name: "/bans", storedAs: "/bans", role: "shared" as const }];
  const head = (used: number) => `# table: fleet/bans, type: ip, size:1024, used:${used}\n`;
  const ROW = "0x7f00: key=192.0.2.1 use=0 exp=9000 gpt0=123";

  async function read(text: string) {
    const nodes = [{ type: "node" as const, name: "lb1", tables }];
    const spool = await Spool.open({ nodes, peer: undefined, savedAt: 0 });
    try {
      await spool.fill(Readable.from([Buffer.from(text)]), () => undefined);
      return { entries: spool.entries, notes: spool.notes };
    } finally {
      await spool.close();
    }
  }

  test.for(["$ ", "root@lb1:~# ", "[me@lb1 ~]$ ", "me@lb1 ~ % ", "PS C:\\> "])(
    "is read between prompts like %j",
    async (prompt) => {
      const command = `${prompt}echo "show table fleet/bans" | socat - /run/haproxy.sock\n`;
      const text = `${command}${head(1)}${ROW}\n\n${prompt}`;
      expect(await read(text)).toEqual({ entries: 1, notes: [] });
    },
  );

  test("is refused wherever it stops inside an early row", async () => {
    for (let length = 1; length <= ROW.length; length++) {
      await expect(read(head(3) + ROW.slice(0, length))).rejects.toThrow(
        /^line 2: .*cut short.*used:3/,
      );
    }
  });

  test.for([
    [`${head(3)}${ROW}\n`, "says used:3 but lists 1"],
    [head(1) + ROW, "no line ending"],
  ])("that may be whole is read with a note: %j", async ([text, note]) => {
    expect(await read(text)).toEqual({ entries: 1, notes: [expect.stringContaining(note)] });
  });

  test.for(["192.0.2.1\n", "# bad\n2001:db8::/32 # why\n", "ip,reason\n192.0.2.1,spam\n"])(
    "is told from the list %j",
    async (text) => {
      await expect(read(text)).rejects.toThrow("stickd set table NAME --keys FILE data.gpt0 1");
    },
  );
});
