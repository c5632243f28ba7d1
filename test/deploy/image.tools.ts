// Builds deploy/Dockerfile and runs it, on the host's network and bound to loopback.
import { randomUUID } from "node:crypto";
import { expect } from "vitest";
import { CONFIG, sums } from "../e2e/sites.js";
import { checkServed } from "../page/served.js";
import { createFleet, freePort, HOST, test } from "../support/index.js";
import { importBaseImage } from "./base-image.js";
import { blocksSigusr1, deployPath, need, ROOT, run } from "./files.js";

const docker = async (...args: string[]) => (await run("docker", ...args)).trim();

/** As the compose file and the manifests run it. */
const CONFINED = ["--read-only", "--cap-drop=ALL", "--security-opt=no-new-privileges"];

test("the image turns healthy without root, sums a fleet and keeps its data", async ({ scope }) => {
  await need("a Docker engine on this machine (apt-get install docker.io)", ["docker", "version"]);
  const name = `stickd-test-${randomUUID()}`;
  const base = `${name}-base`;
  await importBaseImage(scope, base);
  const flags = ["--force-rm", "--network=none", `--build-arg=BASE_IMAGE=${base}`];
  await docker("build", ...flags, "-f", deployPath("Dockerfile"), "-t", name, ROOT).catch(
    (error: Error) => {
      if (error.message.includes("ENOTCACHED")) error.message += "Run npm ci to fill npm's cache.";
      throw error;
    },
  );

  const [bind, http] = [`${HOST}:${await freePort()}`, `${HOST}:${await freePort()}`];
  await docker(
    ...["create", `--name=${name}`, "--network=host", "--health-interval=1s", ...CONFINED],
    ...["-e", `STICKD_BIND=${bind}`, "-e", `STICKD_HTTP=${http}`, name],
  );
  scope.defer(() => docker("rm", "--force", "--volumes", name));
  const inspect = (field: string) => docker("inspect", `--format={{${field}}}`, name);
  const stickd = async (...words: string[]) =>
    JSON.parse(await docker("exec", name, "stickd", ...words, "--json"));
  const start = async () => {
    await docker("start", name);
    await scope.waitFor(() => inspect(".State.Health.Status"), "healthy");
  };
  await start();
  const facts =
    '[process.getuid(), fs.statSync("/proc/1").uid, fs.existsSync("/opt/stickd/node_modules/@typescript/native")].join()';
  expect(await docker("exec", name, "node", "-p", facts)).toBe("10001,10001,false");
  const status = 'fs.readFileSync("/proc/1/status", "utf8")';
  expect(blocksSigusr1(await docker("exec", name, "node", "-p", status))).toBe(true);
  await checkServed(http);

  const fleet = await createFleet(scope, {
    ...CONFIG,
    nodes: 2,
    stickd: [],
    peers: `peer stickd ${bind}`,
  });
  await fleet.each((node) => node.start());
  await fleet.each((node, index) => node.send(3 + index));
  await scope.waitFor(() => sums(fleet), [7, 7]);
  expect((await stickd("show", "peers")).peers).toMatchObject([
    { name: "lb1", status: "ESTA" },
    { name: "lb2", status: "ESTA" },
  ]);

  await fleet.each((node) => node.kill());
  await docker("stop", name);
  expect(await inspect(".State.ExitCode")).toBe("0");
  await start();
  const { entries } = await stickd("show", "table", "hits.clust");
  expect(entries).toMatchObject([{ data: { http_req_cnt: 7 } }]);

  const [, ...probe] = JSON.parse(await inspect("json .Config.Healthcheck.Test"));
  const alone = docker("run", "--rm", "--network=none", "--entrypoint=", name, ...probe);
  await expect(alone).rejects.toThrow("no stickd is running at /var/lib/stickd/admin.sock");
});
