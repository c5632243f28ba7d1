/** Keeps what makes this sidecar the same one after a restart, in one small file of the data folder. */
import { randomBytes } from "node:crypto";
import { z } from "zod";
import { startupError, StartupError } from "../startup.js";
import type { Disk } from "../storage/disk.js";
import type { Identity } from "./exchange.js";

const FILE = "identity.json";
const UNFINISHED = "identity.tmp";
const FORMAT_VERSION = 1;
const MAX_FILE_BYTES = 4096;

const versioned = z.object({ version: z.int() });
const stored = z.object({
  id: z.string().regex(/^[\da-f]{16}$/),
  joinedAt: z.int(),
  offsetMs: z.int(),
});

type Stored = z.output<typeof stored>;

function parse(text: string, path: string): Stored {
  try {
    const json: unknown = JSON.parse(text);
    const { version } = versioned.parse(json);
    if (version === FORMAT_VERSION) return stored.parse(json);
    throw new StartupError(
      `${path} has format ${version}, and this stickd reads ${FORMAT_VERSION}`,
    );
  } catch (cause) {
    if (cause instanceof StartupError) throw cause;
    throw new StartupError(`${path} is damaged; remove it to join as a new sidecar`, { cause });
  }
}

async function read(disk: Disk): Promise<Stored | undefined> {
  if (!(await disk.list()).includes(FILE)) return undefined;
  const file = await disk.open(FILE);
  try {
    return parse((await file.read(0, MAX_FILE_BYTES)).toString(), disk.pathOf(FILE));
  } finally {
    await file.close();
  }
}

export class IdentityFile {
  private saving: Promise<void> | undefined;

  private constructor(
    private readonly disk: Disk,
    readonly identity: Identity,
    private savedOffsetMs: number,
  ) {}

  /** Makes the file if there is none. `nowMs` is on the engine's clock. */
  static async open(
    disk: Disk,
    name: string,
    nowMs: number,
    wallMs: number,
  ): Promise<IdentityFile> {
    try {
      const found = await read(disk);
      const { id, joinedAt } = found ?? { id: randomBytes(8).toString("hex"), joinedAt: wallMs };
      const savedOffsetMs = found?.offsetMs ?? -Infinity;
      // The engine's clock begins anew when the tables' files are removed; the shared one must not.
      const offsetMs = Math.max(savedOffsetMs, wallMs - nowMs);
      const identity = { id, run: randomBytes(4).readUInt32LE(), name, joinedAt, offsetMs };
      const file = new IdentityFile(disk, identity, savedOffsetMs);
      // A full disk must not keep a sidecar that has its ID from starting.
      if (!found) await file.save();
      return file;
    } catch (error) {
      if (error instanceof StartupError) throw error;
      throw startupError(`cannot use ${disk.pathOf(FILE)}`, error);
    }
  }

  /** Writes only if the shared clock has been put forward. A failure leaves the old file. */
  save(): Promise<void> {
    if (this.identity.offsetMs > this.savedOffsetMs) {
      this.saving ??= this.write().finally(() => (this.saving = undefined));
    }
    return this.saving ?? Promise.resolve();
  }

  private async write(): Promise<void> {
    const { id, joinedAt, offsetMs } = this.identity;
    const text = JSON.stringify({ version: FORMAT_VERSION, id, joinedAt, offsetMs });
    const file = await this.disk.create(UNFINISHED);
    try {
      await file.append(Buffer.from(`${text}\n`));
      await file.sync();
    } finally {
      await file.close();
    }
    await this.disk.rename(UNFINISHED, FILE);
    await this.disk.syncFolder();
    this.savedOffsetMs = offsetMs;
  }
}
