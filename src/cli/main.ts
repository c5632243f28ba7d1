#!/usr/bin/env node
/**
 * What must come before the rest of `stickd` is loaded. A static import here would be loaded first,
 * and the syntax must suit a Node that is too old.
 */

function ignore(): void {
  // To listen is what takes the default action away.
}

// Unheard, SIGUSR1 opens Node's debugger, which runs code for any local user.
process.on("SIGUSR1", ignore);
// HAProxy's operators send SIGUSR2 by habit. A reload has nothing to do before the settings are read.
if (process.argv[2] === "serve") process.on("SIGUSR2", ignore).on("SIGHUP", ignore);

// Of all that stickd uses, this came to Node last.
const zlib: { crc32?: unknown } = (await import("node:zlib")).default;
if (zlib.crc32) {
  await import("./program.js");
} else {
  process.stderr.write(
    `stickd: Node ${process.versions.node} has no zlib.crc32; ` +
      "use Node 22.2 or later, or Node 20 from 20.15 on\n",
  );
  process.exitCode = 1;
}

export {};
