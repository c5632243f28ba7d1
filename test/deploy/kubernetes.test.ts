// The manifests against Kubernetes' API types, and their contents against the programs that read them.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Container } from "kubernetes-types/core/v1.js";
import { expect } from "vitest";
import { parseAllDocuments } from "yaml";
import { metric } from "../e2e/sites.js";
import { spawnChild } from "../support/child.js";
import { findProgram } from "../support/find-program.js";
import { freePort, HOST, Stickd, test } from "../support/index.js";
import {
  checkHaproxyCfg,
  peersOf,
  readDeploy,
  ROOT,
  run,
  settingsFrom,
  type Env,
} from "./files.js";

const PASSWORD = "0123abcd";

function manifest(name: string) {
  const objects = parseAllDocuments(readDeploy(`kubernetes/${name}.yaml`)).map((each) =>
    each.toJS(),
  );
  const pods = objects.flatMap(({ spec }) => spec?.template ?? []);
  const containersOf = ({ spec }: (typeof pods)[0]): Container[] => [
    ...(spec.initContainers ?? []),
    ...spec.containers,
  ];
  const services = objects.filter(({ kind }) => kind === "Service");
  return {
    objects,
    pods,
    containersOf,
    services,
    container: (name: string) => pods.flatMap(containersOf).find((each) => each.name === name)!,
    cfg: objects.find(({ kind }) => kind === "ConfigMap").data["haproxy.cfg"] as string,
  };
}

const [SIDECAR, PAIR] = [manifest("sidecar"), manifest("pair")];
const BOTH = [SIDECAR, PAIR];

/** What the kubelet sets in every container for a Service that has an address. */
function serviceLinks(name: string, portName: string, port: number): Env {
  const [prefix, url] = [name.toUpperCase().replaceAll("-", "_"), `tcp://${HOST}:${port}`];
  const values = {
    SERVICE_HOST: HOST,
    SERVICE_PORT: port,
    [`SERVICE_PORT_${portName.toUpperCase()}`]: port,
    PORT: url,
    [`PORT_${port}_TCP`]: url,
    [`PORT_${port}_TCP_PROTO`]: "tcp",
    [`PORT_${port}_TCP_PORT`]: port,
    [`PORT_${port}_TCP_ADDR`]: HOST,
  };
  return Object.fromEntries(
    Object.entries(values).map(([key, value]) => [`${prefix}_${key}`, `${value}`]),
  );
}

const LINKS: Env = Object.assign(
  serviceLinks("stickd-redis", "redis", 6379),
  ...BOTH.flatMap(({ services }) =>
    services.map(({ metadata, spec }) =>
      serviceLinks(metadata.name, spec.ports[0].name, spec.ports[0].port),
    ),
  ),
);

/** As in Kubernetes, a name that is not defined earlier stays as it is written. */
const expand = (text: string, env: Env) =>
  text.replace(/\$\((\w+)\)/g, (all, name) => env[name] ?? all);

function environmentOf(container: Container, podName: string): Env {
  const env = { ...LINKS };
  for (const { name, value, valueFrom } of container.env ?? []) {
    if (valueFrom?.fieldRef?.fieldPath === "metadata.name") env[name] = podName;
    else env[name] = valueFrom?.secretKeyRef ? PASSWORD : expand(value!, env);
  }
  return env;
}

const portOf = ({ ports }: Container, name: unknown) =>
  ports?.find((port) => port.name === name)?.containerPort;

test.concurrent("every object has the fields and types of Kubernetes' API", async ({ scope }) => {
  const statements = BOTH.flatMap(({ objects }) => objects).map((object) => {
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
  for (const { pods, services, containersOf } of BOTH) {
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
          resources: { limits: { memory: expect.stringMatching(/^\d+Mi$/) } },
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

  const port = await freePort();
  const args = redis.args!.slice(1).map((arg) => expand(arg, environmentOf(redis, "redis")));
  let log = "";
  scope.addLog("redis", () => log);
  const local = ["--bind", HOST, "--port", `${port}`, "--dir", await scope.tempDir()];
  const server = spawnChild(
    await findProgram(redis.args![0]),
    [...args, ...local],
    (text) => (log += text),
  );
  scope.defer(() => server.kill());
  const url = new URL(env.STICKD_REDIS);
  expect(url.host).toBe(`redis:${portOf(redis, "redis")}`);
  url.host = `${HOST}:${port}`;
  const stickd = await Stickd.create(scope, { name, env: { ...env, STICKD_REDIS: url.href } });
  await stickd.start();
  await scope.waitFor(() => metric(stickd, "redis_up"), 1);
  for (const probe of [container.startupProbe, container.livenessProbe]) {
    expect((await stickd.get(probe!.httpGet!.path!)).status).toBe(200);
  }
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
