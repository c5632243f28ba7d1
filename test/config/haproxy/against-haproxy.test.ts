// The reader against real HAProxy: both must accept the same files and find the same tables.
import { execFile } from "node:child_process";
import { cp, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { readHaproxyConfig } from "../../../src/config/haproxy/read.js";
import { formatField, type TableDefinition } from "../../../src/protocol/definition.js";
import { Rig } from "../../peers/rig.js";
import { spawnChild } from "../../support/child.js";
import { startContainer } from "../../support/container.js";
import { findHaproxy, freePort, test, VERSIONS, type Version } from "../../support/index.js";
import { ACCEPTED, CONDITIONS, FIXTURES, REFUSED, REFUSED_FROM_3, withFrontend } from "./cases.js";

async function haproxyCheck(version: Version, dir: string, file: string) {
  const { kind, name } = await findHaproxy(version);
  const docker = ["docker", "run", "--rm", "-v", `${dir}:${dir}`, name, "haproxy"];
  const [command, ...args] = [...(kind === "image" ? docker : [name]), "-c", "-L", "lb1"];
  return new Promise<{ isValid: boolean; output: string }>((resolve) => {
    execFile(command, [...args, "-f", file], (error, stdout, stderr) => {
      const output = stdout + stderr;
      // With a table in a disabled backend, 3.4.7 crashes on its way out, after it has passed the file.
      resolve({ isValid: !error || output.includes("Warnings were found."), output });
    });
  });
}

function summary(tables: readonly TableDefinition[]) {
  return Object.fromEntries(
    tables.map(({ name, keyType, keySize, expireMs, fields }) => [
      name,
      `${keyType} ${keySize} ${expireMs} ${fields.map(formatField)}`,
    ]),
  );
}

test.concurrent.for(VERSIONS)("HAProxy %s sends the tables we read", async (version, { scope }) => {
  const [rig, dir, source] = [
    await Rig.start(scope),
    await scope.tempDir(),
    await findHaproxy(version),
  ];
  await cp(join(FIXTURES, "fleet.d"), dir, { recursive: true });
  const ports = `setenv NODE_PORT ${await freePort()}\nsetenv SIDECAR_PORT ${rig.port}`;
  await writeFile(join(dir, "00-ports.cfg"), `global\n${ports}\n`);
  const peersFile = join(dir, "20-peers.cfg");
  const text = `${await readFile(peersFile, "latin1")}table caf\xe9\xa0 type ip size 1\n`;
  await writeFile(peersFile, text.replaceAll("\n", "\r\n"), "latin1");

  let output = "";
  const record = (more: string) => void (output += more);
  scope.addLog("HAProxy", () => output);
  const args = ["-db", "-f", dir];
  const running =
    source.kind === "image"
      ? await startContainer(source.name, ["haproxy", ...args], dir, record)
      : spawnChild(source.name, args, record);
  scope.defer(() => running.kill());
  const peer = await scope.waitFor(() => rig.peers[0]);
  peer.output.requestResync();
  await scope.waitFor(() => peer.events.some((event) => /finished|partial/.test(event)));

  const { tables, sections } = readHaproxyConfig([dir], { env: {}, version });
  expect(summary(tables.filter(({ peers }) => peers))).toEqual(summary(peer.definitions));
  expect(sections[0].peers[1].address).toEqual({ host: "127.0.0.1", port: rig.port });
});

test.concurrent.for(VERSIONS)(
  "HAProxy %s -c agrees on each file",
  { timeout: 180_000 },
  async (version, { scope }) => {
    const dir = await scope.tempDir();
    const file = join(dir, "haproxy.cfg");
    const refused = version === "2.6" ? REFUSED : [...REFUSED, ...REFUSED_FROM_3];
    const disagreements = [];
    for (const text of [...ACCEPTED, ...refused.map(([, , , text]) => text)]) {
      await writeFile(file, withFrontend(text), "latin1");
      const { isValid, output } = await haproxyCheck(version, dir, file);
      if (isValid !== ACCEPTED.includes(text)) disagreements.push({ text, output });
    }
    expect(disagreements).toEqual([]);
  },
);

test.concurrent.for(VERSIONS)("HAProxy %s takes the same branches", async (version, { scope }) => {
  const dir = await scope.tempDir();
  const file = join(dir, "haproxy.cfg");
  const blocks = CONDITIONS.map((text, index) => `.if ${text}\n.warning taken-${index}\n.endif\n`);
  await writeFile(file, withFrontend(`global\nsetenv A "x y"\n${blocks.join("")}`));
  const taken = (text: string) =>
    [...new Set(text.match(/(?<=taken-)\d+/g))].map((index) => CONDITIONS[Number(index)]);
  const { isValid, output } = await haproxyCheck(version, dir, file);
  expect(isValid, output).toBe(true);
  const { warnings } = readHaproxyConfig([file], { env: {}, localPeer: "lb1", version });
  expect(taken(warnings.map(({ message }) => message).join())).toEqual(taken(output));
});
