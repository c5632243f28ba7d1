/** `stickd serve`: runs the sidecar until a signal stops it, and reloads its settings on SIGHUP. */
import { Option, type Command } from "commander";
import { ALL_SETTINGS, type Setting } from "../config/schema.js";
import { loadSettings, planReload, SettingsError, type Flags } from "../config/settings.js";
import { kebabCase } from "../config/values.js";
import { toWireText } from "../protocol/text.js";
import { admission, startSidecar, type Sidecar } from "../sidecar.js";
import { StartupError } from "../startup.js";
import type { Notice } from "../notice.js";
import { collectBuffersEarly } from "./collector.js";
import { createLog, type Log } from "./log.js";
import { favourEventLoop } from "./priority.js";

const EPILOGUE = `
Each flag is also a variable (STICKD_DATA_DIR) and a key in the YAML file (data-dir).
SIGHUP reloads the peers, admission, certificates, API tokens and log level.

Examples:
  stickd serve
  stickd serve --bind 10.0.0.5:10000 --allow 10.0.0.0/24 --peer 'lb-*'
  stickd serve --haproxy-cfg /etc/haproxy/haproxy.cfg
  stickd serve --peer lb1=10.0.0.11:10000 --pair hits=hits_total --write-to native`;

/** Repeats are ignored: a terminal and `npm run` both pass on one Ctrl-C, and a stop is bounded. */
function stopSignal(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    process.on("SIGTERM", resolve).on("SIGINT", resolve);
  });
}

/** The listener stays until the next call, so that the signal is never without one. */
function hangupSignal(): Promise<NodeJS.Signals> {
  return new Promise((resolve) => {
    const earlier = process.listeners("SIGHUP");
    process.on("SIGHUP", resolve);
    for (const listener of earlier) process.off("SIGHUP", listener);
  });
}

/** They stop and reload HAProxy, so whoever sends one expects something to happen. */
function explainUserSignals(log: Log): void {
  const message = "this signal does nothing; SIGHUP reloads stickd and SIGTERM stops it";
  for (const signal of ["SIGUSR1", "SIGUSR2"]) {
    process.on(signal, () => {
      log.notify({ level: "warn", code: "SIGNAL_IGNORED", message, fields: { signal } });
    });
  }
}

/** Changes nothing, not even the log level, unless all of the new settings are good. */
async function reload(flags: Flags, sidecar: Sidecar, log: Log): Promise<void> {
  try {
    const remarks: Notice[] = [];
    const wanted = await loadSettings(flags, process.env, (notice) => remarks.push(notice));
    const { settings, needRestart } = planReload(sidecar.settings, wanted);
    sidecar.reconfigure(settings);
    log.setLevel(settings.logLevel);
    remarks.forEach(log.notify);
    for (const setting of needRestart) {
      const message = "a changed setting keeps its old value until stickd restarts";
      log.notify({ level: "warn", code: "RESTART_NEEDED", message, fields: { setting } });
    }
    const message = "the settings are reloaded";
    log.notify({ level: "info", code: "RELOADED", message, fields: admission(settings) });
  } catch (error) {
    if (!(error instanceof SettingsError || error instanceof StartupError)) throw error;
    const message = "cannot reload; the running settings stay";
    const fields = { error: toWireText(error.message) };
    log.notify({ level: "error", code: "RELOAD_FAILED", message, fields });
  }
}

async function start(flags: Flags, log: Log): Promise<Sidecar> {
  const remarks: Notice[] = [];
  const settings = await loadSettings(flags, process.env, (notice) => remarks.push(notice));
  log.setLevel(settings.logLevel);
  remarks.forEach(log.notify);
  collectBuffersEarly();
  favourEventLoop();
  return startSidecar(settings, log.notify, { log: log.stats });
}

async function serve(flags: Flags): Promise<void> {
  // Any user can read a command line. The title takes its place.
  if (typeof flags.redis === "string" && /[@?]/.test(flags.redis)) process.title = "stickd serve";
  const stopped = stopSignal();
  // Unheard, a SIGHUP would end the process. One that comes while stickd is busy is not lost.
  let hungUp = hangupSignal();
  const log = await createLog();
  explainUserSignals(log);
  const sidecar = await start(flags, log);
  let signal: NodeJS.Signals;
  while ((signal = await Promise.race([stopped, hungUp])) === "SIGHUP") {
    hungUp = hangupSignal();
    await reload(flags, sidecar, log);
  }
  await sidecar.stop();
  log.notify({ level: "info", code: "STOPPED", message: "stickd has stopped", fields: { signal } });
}

function optionsFor(name: string, setting: Setting): Option[] {
  const { argument, short, isList, help } = setting;
  if (argument === undefined) {
    // Both forms exist, so that a flag can undo a variable or a file; the help shows the useful one.
    const isOn = setting.default === "true";
    return [
      new Option(`--${name}`, help).hideHelp(isOn),
      new Option(`--no-${name}`, `do not ${help}`).hideHelp(!isOn),
    ];
  }
  const note = isList ? "; repeatable" : setting.default ? ` (default: ${setting.default})` : "";
  const option = new Option(`${short ? `-${short}, ` : ""}--${name} <${argument}>`, help + note);
  if (isList) option.argParser((value, earlier?: string[]) => [...(earlier ?? []), value]);
  return [option];
}

export function addServeCommand(program: Command): void {
  const command = program
    .command("serve")
    .description("join HAProxy nodes as a peer and merge their stick tables")
    .option("--config <file>", "read settings from this YAML file")
    .addHelpText("after", EPILOGUE)
    .action(serve);
  for (const [key, setting] of ALL_SETTINGS) {
    if (setting.isFileOnly) continue;
    for (const option of optionsFor(kebabCase(key), setting)) command.addOption(option);
  }
}
