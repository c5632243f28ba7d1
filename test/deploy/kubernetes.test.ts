// The manifests against Kubernetes' API types, and their contents against the programs that read them.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { metric } from "../e2e/sites.js";
import { HOST, Stickd, test } from "../support/index.js";
import { checkHaproxyCfg, peersOf, ROOT, run, settingsFrom } from "./files.js";
import { ALL, AUTOSCALE, CENTRAL, environmentOf, manifest, PAIR } from "./manifests.js";
import { portOf, SIDECAR, startRedis } from "./manifests.js";

const objectIn = (name: string) => manifest(name).objects[0];

test.concurrent("every object has the fields and types of Kubernetes' API", async ({ scope }) => {
  const objects = [...ALL.flatMap(({ objects }) => objects), objectIn("haproxytech/peers")];
  const statements = objects.map((object) => {
    const group = object.apiVersion.replace(/^v1$/, "core/v1").replace(".k8s.io", "");
    const types = JSON.stringify(join(ROOT, "node_modules/kubernetes-types", `${group}.js`));
    return `(${JSON.stringify(object, null, 1)}) satisfies import(${types}).${object.kind};`;
  });
  const dir = await scope.tempDir();
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    lib: ["es5"],
    types: [],
  };
  await writeFile(join(dir, "tsconfig.json"), JSON.stringify({ compilerOptions }));
  await writeFile(join(dir, "objects.ts"), statements.join("\n"));
  expect(await run(join(ROOT, "node_modules/.bin/tsc"), "-p", dir)).toBe("");
});

test("every container is confined, bounded and probed, and every name leads somewhere", () => {
  for (const { pods, services, containersOf } of ALL) {
    for (const pod of pods) {
      expect(pod.spec.securityContext).toMatchObject({ runAsNonRoot: true });
      const volumes = [
        "data",
        ...(pod.spec.volumes ?? []).map(({ name }: { name: string }) => name),
      ];
      for (const container of containersOf(pod)) {
        expect(container).toMatchObject({
          securityContext: {
            allowPrivilegeEscalation: false,
            readOnlyRootFilesystem: true,
            capabilities: { drop: ["ALL"] },
          },
          resources: { limits: { memory: expect.stringMatching(/^\d+[MG]i$/) } },
          livenessProbe: {},
        });
        const { startupProbe, livenessProbe, readinessProbe, volumeMounts = [] } = container;
        for (const probe of [startupProbe, livenessProbe, readinessProbe]) {
          if (probe)
            expect(portOf(container, (probe.httpGet ?? probe.tcpSocket)?.port)).toBeDefined();
        }
        for (const { name } of volumeMounts) expect(volumes).toContain(name);
      }
    }
    for (const { selector, ports } of services.map(({ spec }) => spec)) {
      const app =
        selector.app ?? selector["statefulset.kubernetes.io/pod-name"].replace(/-[01]$/, "");
      const pod = pods.find(({ metadata }) => metadata.labels.app === app);
      const served = containersOf(pod).flatMap(({ ports = [] }) => ports.flatMap(Object.values));
      for (const { port, targetPort = port } of ports) expect(served).toContain(targetPort);
    }
  }
});

test("HAProxy waits for no stickd, and Prometheus sees one that is not ready", () => {
  for (const { pods, services, container } of [SIDECAR, PAIR, CENTRAL]) {
    for (const pod of pods) expect(pod.spec.initContainers).toBeUndefined();
    const port = portOf(container("stickd"), "http");
    const scraped = services.filter(({ spec }) => spec.ports[0].port === port);
    expect(scraped).toMatchObject([
      { spec: { clusterIP: "None", publishNotReadyAddresses: true } },
    ]);
  }
  const [first, second] = SIDECAR.pods[0].spec.containers;
  expect([first.name, second.startupProbe, second.readinessProbe]).toEqual([
    "haproxy",
    undefined,
    undefined,
  ]);
});

test("the central stickd needs no claim on a volume, and its policy admits each kind of pod", () => {
  const objects = [...CENTRAL.objects, ...AUTOSCALE.objects];
  expect(JSON.stringify(objects)).not.toMatch(/VolumeClaim/i);
  const policy = objects.find(
    ({ kind, metadata }) => kind === "NetworkPolicy" && metadata.name === "stickd",
  );
  const patches = ["haproxytech", "jcmoraisjr"].map((name) => objectIn(`${name}/pods.patch`));
  for (const { metadata } of [...AUTOSCALE.pods, ...patches.map(({ spec }) => spec.template)]) {
    expect(metadata.labels).toMatchObject(policy.spec.ingress[0].from[0].podSelector.matchLabels);
  }
});

test.concurrent(
  "the pods that autoscale call the central stickd by its name",
  async ({ scope }) => {
    const container = CENTRAL.container("stickd");
    const nodeEnv = environmentOf(AUTOSCALE.container("haproxy"), "haproxy-a");
    const { name, bind } = await settingsFrom(scope, environmentOf(container, "stickd-a"));
    const [{ metadata, spec }] = CENTRAL.services;
    expect(peersOf(AUTOSCALE.cfg, nodeEnv)[name]).toBe(`${metadata.name}:${spec.ports[0].port}`);
    expect(bind.port).toBe(portOf(container, "peers"));
    const cfg = AUTOSCALE.cfg.replace("stickd:", `${HOST}:`);
    await checkHaproxyCfg(scope, cfg, nodeEnv, ["--keep-counts"]);
  },
);

test.concurrent("a sidecar has its pod's name, and starts and joins Redis", async ({ scope }) => {
  const [container, redis] = [SIDECAR.container("stickd"), SIDECAR.container("redis")];
  const env = environmentOf(container, "haproxy-1");
  const nodeEnv = environmentOf(SIDECAR.container("haproxy"), "haproxy-1");
  const { name, bind, http, peer } = await settingsFrom(scope, env);
  expect([container.args, name, http.port]).toEqual([
    ["serve"],
    "stickd-haproxy-1",
    portOf(container, "http"),
  ]);
  expect(peersOf(SIDECAR.cfg, nodeEnv)).toEqual({
    [peer[0].name]: `${HOST}:10001`,
    [name]: `${bind.host}:${bind.port}`,
  });
  await checkHaproxyCfg(scope, SIDECAR.cfg, nodeEnv);

  const port = await startRedis(scope, redis);
  const url = new URL(env.STICKD_REDIS);
  expect(url.host).toBe(`redis:${portOf(redis, "redis")}`);
  url.host = `${HOST}:${port}`;
  const stickd = await Stickd.create(scope, { name, env: { ...env, STICKD_REDIS: url.href } });
  await stickd.start();
  await scope.waitFor(() => metric(stickd, "redis_up"), 1);
  expect((await stickd.get(container.livenessProbe!.httpGet!.path!)).status).toBe(200);
});

test.concurrent("each of the pair goes by the name that the nodes call", async ({ scope }) => {
  const container = PAIR.container("stickd");
  const nodeEnv = environmentOf(PAIR.container("haproxy"), "haproxy-2");
  const peers = peersOf(PAIR.cfg, nodeEnv);
  expect(Object.keys(peers)).toEqual(["haproxy-2", "stickd-0", "stickd-1"]);
  for (const pod of ["stickd-0", "stickd-1"]) {
    const { name, bind, http, peer } = await settingsFrom(scope, environmentOf(container, pod));
    const { metadata, spec } = PAIR.services.find(({ spec }) =>
      Object.values(spec.selector).includes(pod),
    );
    expect(peers[name]).toBe(`${metadata.name}:${spec.ports[0].port}`);
    expect([container.args, peer]).toMatchObject([["serve"], [{ name: "haproxy-*" }]]);
    expect([bind.port, http.port]).toEqual([portOf(container, "peers"), portOf(container, "http")]);
  }
  // HAProxy would look the Services up.
  await checkHaproxyCfg(scope, PAIR.cfg.replace(/stickd-(\d):/g, "127.0.1.$1:"), nodeEnv);
});
