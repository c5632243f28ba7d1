#!/usr/bin/env node
/**
 * What must come before the rest of `stickd` is loaded. A static import here would be loaded first,
 * and the syntax must suit a Node that is too old.
 */

/** As `engines` in package.json says. */
const OLDEST_NODE = 26;

function ignore(): void {
  // To listen is what takes the default action away.
}

// Unheard, SIGUSR1 opens Node's debugger, which runs code for any local user.
process.on("SIGUSR1", ignore);
// HAProxy's operators send SIGUSR2 by habit. A reload has nothing to do before the settings are read.
if (process.argv[2] === "serve") process.on("SIGUSR2", ignore).on("SIGHUP", ignore);

if (parseInt(process.versions.node) >= OLDEST_NODE) {
  await import("./program.js");
} else {
  process.stderr.write(
    `stickd: this is Node ${process.versions.node}; use Node ${OLDEST_NODE} or later\n`,
  );
  process.exitCode = 1;
}

export {};
