// The compose file as Compose reads it. Nothing is started, since its network is a bridge.
import { existsSync } from "node:fs";
import { BlockList } from "node:net";
import { resolve } from "node:path";
import { expect } from "vitest";
import { parse } from "yaml";
import { findProgram } from "../support/find-program.js";
import { test } from "../support/index.js";
import {
  checkHaproxyCfg,
  deployPath,
  need,
  peersOf,
  readDeploy,
  run,
  settingsFrom,
} from "./files.js";

test("Compose takes the file, and its services fit together", async ({ scope }) => {
  const [program, ...words] = await need(
    "Docker Compose (apt-get install docker-compose)",
    ["docker", "compose", "version"],
    ["docker-compose", "version"],
  );
  const file = deployPath("compose/compose.yaml");
  const { services, networks } = parse(
    await run(program, ...words.slice(0, -1), "-f", file, "config"),
  );
  const { stickd, lb1, lb2 } = services;
  expect(resolve(stickd.build.context, stickd.build.dockerfile)).toBe(deployPath("Dockerfile"));
  const mounts = [...readDeploy("compose/compose.yaml").matchAll(/"(\.[^:"]+):/g)];
  expect(mounts.map(([, path]) => existsSync(resolve(file, "..", path)))).toEqual([true, true]);

  const settings = await settingsFrom(scope, stickd.environment);
  const [{ subnet }] = networks.default.ipam.config;
  const address = stickd.networks.default.ipv4_address;
  const network = new BlockList();
  network.addSubnet(subnet.split("/")[0], Number(subnet.split("/")[1]));
  expect(network.check(address)).toBe(true);
  expect(stickd.environment.STICKD_ALLOW).toBe(subnet);

  const cfg = readDeploy("compose/haproxy.cfg");
  const nodes = [lb1, lb2].map(({ environment }) => peersOf(cfg, environment));
  expect(nodes.map((peers) => Object.keys(peers)[0])).toEqual(
    settings.peer.map(({ name }) => name),
  );
  expect(nodes[0][settings.name]).toBe(`${address}:${settings.bind.port}`);
  await checkHaproxyCfg(scope, cfg, lb1.environment);

  const promtool = await findProgram("promtool", "prometheus");
  const checked = await run(promtool, "check", "config", deployPath("prometheus/prometheus.yml"));
  expect(checked).toContain("1 rule files found");
  expect(parse(readDeploy("prometheus/prometheus.yml")).scrape_configs).toMatchObject([
    { job_name: "stickd", static_configs: [{ targets: [`stickd:${settings.http.port}`] }] },
  ]);
});
