// Settings from files, in the built command and with real HAProxy.
import { copyFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { connect } from "node:tls";
import { once } from "node:events";
import { describe, expect } from "vitest";
import { FakePeer, startNode } from "../peers/rig.js";
import { Authority } from "../support/certificates.js";
import { spawnChild } from "../support/child.js";
import {
  freePort,
  Haproxy,
  HOST,
  Stickd,
  STICKD_MAIN,
  test,
  type Scope,
} from "../support/index.js";

/** Sends SIGHUP, and resolves with the next log line that has the code. */
function hangUp(scope: Scope, stickd: Stickd, code: string) {
  const known = stickd.logs.length;
  process.kill(stickd.pid!, "SIGHUP");
  return scope.waitFor(() => stickd.logs.slice(known).find((line) => line.code === code));
}

describe.concurrent("stickd serve", () => {
  test("reloads peers and the log level, and outlives a bad file", async ({ scope }) => {
    const file = join(await scope.tempDir(), "stickd.yaml");
    await writeFile(file, "peer: other\nlog-level: warn\n");
    const stickd = await Stickd.create(scope, { env: { STICKD_CONFIG: file } });
    await stickd.start();
    const node = await startNode(scope, stickd.ports.peer);
    await scope.waitFor(() => stickd.logs.some(({ code }) => code === "NOT_ADMITTED"));

    await writeFile(file, "peer: lb*\nrelay: false\n");
    expect(await hangUp(scope, stickd, "RELOADED")).toMatchObject({ admits: "lb*" });
    expect(stickd.logs.find(({ code }) => code === "RESTART_NEEDED")?.setting).toBe("relay");
    await scope.waitFor(() => node.peerStatus("stickd"), "ESTA");

    await writeFile(file, "peer: other\nlog-level: error\nalow: ::1\n");
    expect((await hangUp(scope, stickd, "RELOAD_FAILED")).error).toBe(
      `${file}:3: alow: unknown key (did you mean allow?)`,
    );
    expect((await FakePeer.call(scope, stickd.ports.peer, "lb2 1")).received).toMatch(/^200\n/);
    const connected = () => stickd.logs.filter(({ code }) => code === "CONNECTED");
    await scope.waitFor(() => connected().length, 2);
    expect(connected().map(({ peer }) => peer)).toEqual(["lb1", "lb2"]);
    expect(stickd.logs.map(({ code }) => code)).not.toContain("READY");
    expect(await stickd.stop()).toBe(0);
  });

  test("takes a renewed certificate, but not half of one", async ({ scope }) => {
    const authority = await Authority.create(scope);
    const [old, renewed] = [await authority.issue("old"), await authority.issue("renewed")];
    const args = ["--tls-cert", old.certFile, "--tls-key", old.keyFile];
    const stickd = await Stickd.create(scope, { args });
    await stickd.start();
    const served = async () => {
      const socket = connect({ host: HOST, port: stickd.ports.peer, rejectUnauthorized: false });
      scope.defer(() => socket.destroy());
      await once(socket, "secureConnect");
      return socket.on("error", () => {}).getPeerCertificate().subject.CN;
    };

    await copyFile(renewed.certFile, old.certFile);
    expect((await hangUp(scope, stickd, "RELOAD_FAILED")).error).toContain("is not the key of");
    expect(await served()).toBe("old");
    await copyFile(renewed.keyFile, old.keyFile);
    await hangUp(scope, stickd, "RELOADED");
    expect(await served()).toBe("renewed");
  });

  test("sums a pair that only haproxy.cfg tells of", async ({ scope }) => {
    const [lb1, lb2] = await Promise.all(
      ["lb1", "lb2"].map((n) => Haproxy.create(scope, n, "3.2")),
    );
    const store = "type ip size 1k expire 1m store gpc0";
    const peers = `peer stickd ${HOST}:${await freePort()}`;
    const tables = `table hits ${store}\n table total ${store} write-to fleet/hits`;
    await Promise.all([lb1, lb2].map((node) => node.start({ peers, tables })));

    let output = "";
    const args = [
      ...[STICKD_MAIN, "serve", "--haproxy-cfg", lb1.configFile, "--peer", "lb2"],
      ...["--http", `${HOST}:0`, "--data-dir", await scope.tempDir()],
    ];
    const child = spawnChild(process.execPath, args, (text) => (output += text), {});
    scope.addLog("stickd", () => output);
    scope.defer(() => child.kill());

    await lb1.set("fleet/hits", "127.0.0.9", { gpc0: 2 });
    await lb2.set("fleet/hits", "127.0.0.9", { gpc0: 3 });
    await scope.waitFor(() => lb1.value("fleet/total", "127.0.0.9", "gpc0"), 5);
    expect(output).toContain(`"admits":"lb2 lb1","from":"any address","dials":"lb1=${HOST}:`);
  });
});
