// Reads the Kubernetes manifests, and gives a container what the kubelet would.
import type { Container } from "kubernetes-types/core/v1.js";
import { parseAllDocuments } from "yaml";
import { spawnChild } from "../support/child.js";
import { findProgram } from "../support/find-program.js";
import { freePort, HOST, type Scope } from "../support/index.js";
import { readDeploy, type Env } from "./files.js";

const PASSWORD = "0123abcd";

export function manifest(name: string) {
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
    cfg: objects.find(({ kind }) => kind === "ConfigMap")?.data["haproxy.cfg"] as string,
  };
}

export const ALL = ["sidecar", "pair", "central", "autoscale"].map(manifest);
export const [SIDECAR, PAIR, CENTRAL, AUTOSCALE] = ALL;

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
  ...ALL.flatMap(({ services }) =>
    services.map(({ metadata, spec }) =>
      serviceLinks(metadata.name, spec.ports[0].name, spec.ports[0].port),
    ),
  ),
);

/** As in Kubernetes, a name that is not defined earlier stays as it is written. */
const expand = (text: string, env: Env) =>
  text.replace(/\$\((\w+)\)/g, (all, name) => env[name] ?? all);

export function environmentOf(container: Container, podName: string): Env {
  const env = { ...LINKS };
  for (const { name, value, valueFrom } of container.env ?? []) {
    if (valueFrom?.fieldRef?.fieldPath === "metadata.name") env[name] = podName;
    else env[name] = valueFrom?.secretKeyRef ? PASSWORD : expand(value!, env);
  }
  return env;
}

export const portOf = ({ ports }: Container, name: unknown) =>
  ports?.find((port) => port.name === name)?.containerPort;

/** Runs a manifest's Redis on loopback, and gives its port. */
export async function startRedis(scope: Scope, redis: Container): Promise<number> {
  const port = await freePort();
  const [program, ...args] = redis.args!.map((arg) => expand(arg, environmentOf(redis, "redis")));
  let log = "";
  scope.addLog("redis", () => log);
  const local = ["--bind", HOST, "--port", `${port}`, "--dir", await scope.tempDir()];
  const server = spawnChild(
    await findProgram(program),
    [...args, ...local],
    (text) => (log += text),
  );
  scope.defer(() => server.kill());
  await scope.waitFor(() => log.includes("Ready to accept"));
  return port;
}
