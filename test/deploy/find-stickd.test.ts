// A command with no flags finds the system service. A temporary folder stands in for the service's.
import { once } from "node:events";
import { link, mkdir, symlink } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { expect } from "vitest";
import { findStickd, type SocketFlags } from "../../src/cli/admin/client.js";
import { test, type Scope } from "../support/index.js";

async function folders(scope: Scope) {
  const [home, serviceDir] = [await scope.tempDir(), await scope.tempDir()];
  await mkdir(join(home, "stickd"));
  return {
    home,
    own: join(home, "stickd/admin.sock"),
    service: join(serviceDir, "admin.sock"),
    async find(flags: SocketFlags = {}, env = {}) {
      const { socket, path } = await findStickd(
        flags,
        { XDG_STATE_HOME: home, ...env },
        serviceDir,
      );
      socket.destroy();
      return path;
    },
  };
}

async function listen(scope: Scope, path: string) {
  const server = createServer((socket) => socket.destroy());
  await once(server.listen(path), "listening");
  scope.defer(() => server.close());
  return server;
}

test("the user's own stickd comes first, then the service", async ({ scope }) => {
  const { own, service, find } = await folders(scope);
  await expect(find()).rejects.toThrow(
    `no stickd is running at ${own} (the default) or ${service} (the system service's): start one`,
  );
  await listen(scope, service);
  expect(await find()).toBe(service);

  const server = await listen(scope, `${own}~`);
  await link(`${own}~`, own);
  expect(await find()).toBe(own);
  // The second name stays behind, as a socket does after a crash.
  await once(server.close(), "close");
  expect(await find()).toBe(service);
});

test("a folder that is named is the only place", async ({ scope }) => {
  const { home, service, find } = await folders(scope);
  await listen(scope, service);
  const only = /^no stickd is running at \S+ \([^)]+\): start one/;
  await expect(find({ dataDir: home })).rejects.toThrow(only);
  await expect(find({ socket: join(home, "none") })).rejects.toThrow(only);
  await expect(find({}, { STICKD_DATA_DIR: home })).rejects.toThrow(only);
  await expect(find({}, { STATE_DIRECTORY: home })).rejects.toThrow(only);
});

test("a socket that cannot be used is reported, and not passed over", async ({ scope }) => {
  const first = await folders(scope);
  await symlink(first.own, first.own);
  await listen(scope, first.service);
  await expect(first.find()).rejects.toThrow(`cannot connect to ${first.own} (the default): ELOOP`);

  const { own, service, find } = await folders(scope);
  await symlink(service, service);
  await expect(find()).rejects.toThrow(
    `no stickd is running at ${own} (the default); cannot connect to ${service} (the system`,
  );
});
