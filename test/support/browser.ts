// Starts a headless Chromium: the one in CHROMIUM, else one on PATH, else Debian's package.
import { existsSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { delimiter, dirname, join } from "node:path";
import { chromium, type Browser } from "playwright-core";
import { unpackFromDebian } from "./find-program.js";
import { HOST } from "./ports.js";
import type { Scope } from "./scope.js";

const PACKAGE = "chromium-headless-shell";
const COMMANDS = [PACKAGE, "chromium", "chromium-browser", "google-chrome"];

/** No name resolves, so the browser's own errands go nowhere. */
const FLAGS = ["--disable-gpu", `--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE ${HOST}`];

function launch(executablePath: string, env: object = {}): Promise<Browser> {
  return chromium.launch({ executablePath, args: FLAGS, env: { ...process.env, ...env } });
}

async function fromPath(): Promise<Browser> {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const path = COMMANDS.flatMap((name) => folders.map((each) => join(each, name))).find(existsSync);
  if (!path) throw new Error("not found");
  return launch(path);
}

async function fromDebian(scope: Scope): Promise<Browser> {
  const path = await unpackFromDebian("bookworm", PACKAGE);
  // It cannot lay out text without a font, and the system may have none.
  const folder = await scope.tempDir();
  const fonts = join(dirname(path), "root/usr/share/fonts");
  const config = join(folder, "fonts.conf");
  await writeFile(
    config,
    `<fontconfig><dir>${fonts}</dir><cachedir>${folder}</cachedir></fontconfig>`,
  );
  return launch(path, { FONTCONFIG_FILE: config });
}

export async function startBrowser(scope: Scope): Promise<Browser> {
  const named = process.env.CHROMIUM;
  const places = named
    ? { [`CHROMIUM=${named}`]: () => launch(named) }
    : { PATH: fromPath, "Debian's packages": () => fromDebian(scope) };
  const reasons: string[] = [];
  for (const [place, start] of Object.entries(places)) {
    const browser = await start().catch(({ message }: Error) => {
      reasons.push(`  ${place}: ${message.trim()}`);
    });
    if (!browser) continue;
    scope.defer(() => browser.close());
    return browser;
  }
  throw new Error(
    `Found no Chromium.\n${reasons.join("\n")}\n` +
      `Install it (apt-get install ${PACKAGE}), or set CHROMIUM to its path.`,
  );
}
