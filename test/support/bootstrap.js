// Makes a fresh clone ready for the tests and the demo: installs the dependencies if they are missing
// or out of date, then builds. Plain JavaScript, since it runs before anything is installed.
import { spawnSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import process from "node:process";

const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

function npm(...args) {
  const { status, error } = spawnSync("npm", args, { stdio: "inherit" });
  if (error) throw error;
  if (status !== 0) process.exit(status ?? 1);
}

function isInstalled([path, { version, optional }]) {
  if (path === "" || optional) return true;
  const manifest = `${path}/package.json`;
  return existsSync(manifest) && readJson(manifest).version === version;
}

if (!Object.entries(readJson("package-lock.json").packages).every(isInstalled)) {
  npm("ci", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund");
}
npm("run", "--silent", "build");
