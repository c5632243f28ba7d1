// central.yaml on loopback: its Redis, its stickd pods and the Service in front of them.
import { once } from "node:events";
import { connect, createServer, type AddressInfo } from "node:net";
import { operatorOf } from "../admin/operator.js";
import { Haproxy, HOST, Stickd, type Scope, type Version } from "../support/index.js";
import { CENTRAL, environmentOf, startRedis } from "./manifests.js";

/** Longer than the 2 s that HAProxy may take to dial again, as the manifest's value is. */
const FORGET_AFTER = "5s";

export interface Pod {
  readonly node: Haproxy;
  readonly address: string;
  /** Puts a configuration on this pod's ports. Its first `bind :8080` takes the requests. */
  localise(file: string): string;
  /** While set, its new calls do not reach stickd. */
  isCutOff: boolean;
}

export class Cluster {
  /** The Service's endpoints. */
  readonly sidecars: Stickd[] = [];
  #pods = 0;

  private constructor(
    private readonly scope: Scope,
    private readonly redisPort: number,
  ) {}

  static async start(scope: Scope): Promise<Cluster> {
    const cluster = new Cluster(scope, await startRedis(scope, CENTRAL.container("redis")));
    const { spec } = CENTRAL.objects.find(({ kind }) => kind === "Deployment");
    await Promise.all(Array.from({ length: spec.replicas }, () => cluster.#addSidecar(1)));
    return cluster;
  }

  /** As in a roll-out: a new pod with an empty folder joins, and then the oldest stops. */
  async replaceSidecar(): Promise<void> {
    await this.#addSidecar(this.sidecars.length);
    await this.sidecars.shift()!.stop();
  }

  /** Starts nothing. Each pod has an address of its own, from which stickd sees it call. */
  async createPod(name: string, version: Version = "2.6+"): Promise<Pod> {
    const index = this.#pods++;
    const address = `127.0.0.${index + 2}`;
    const node = await Haproxy.create(this.scope, name, version);
    const servicePort = await this.#route(address, index, () => pod.isCutOff);
    const localise = (file: string) =>
      file
        .replace(
          /^global$/m,
          `global\n    nbthread 1\n    stats socket ${HOST}:${node.ports.runtime} level admin`,
        )
        .replace(/maxconn \d+/, "maxconn 500")
        .replaceAll("$POD_NAME", name)
        .replace("127.0.0.1:10001", `${HOST}:${node.ports.peer}`)
        .replace("stickd:10000", `${HOST}:${servicePort}`)
        .replace("bind :8080", `bind ${HOST}:${node.ports.http}`)
        .replace("bind :8404", `bind ${address}:${node.ports.http}`);
    const pod: Pod = { node, address, localise, isCutOff: false };
    return pod;
  }

  async #addSidecar(others: number): Promise<void> {
    const container = CENTRAL.container("stickd");
    const env = environmentOf(container, "stickd");
    env.STICKD_REDIS = env.STICKD_REDIS.replace("redis:6379", `${HOST}:${this.redisPort}`);
    env.STICKD_ALLOW = "127.0.0.0/24";
    const args = container
      .args!.slice(1)
      .map((arg) => arg.replace(/(?<=^--forget-after=).*/, FORGET_AFTER));
    const stickd = await Stickd.create(this.scope, { args, env });
    await stickd.start();
    await this.scope.waitFor(
      async () =>
        (await operatorOf(stickd).say("show peers")).match(/^sidecar=.*in_sync=true/gm)?.length,
      others,
    );
    this.sidecars.push(stickd);
  }

  /** The Service as one pod sees it: the same endpoint while that lasts, and no change of address. */
  async #route(localAddress: string, index: number, isCutOff: () => boolean): Promise<number> {
    let chosen: Stickd | undefined;
    const server = createServer({ noDelay: true }, (near) => {
      if (isCutOff()) return void near.destroy();
      if (!chosen || !this.sidecars.includes(chosen))
        chosen = this.sidecars[index % this.sidecars.length];
      const far = connect({ host: HOST, port: chosen.ports.peer, localAddress, noDelay: true });
      near.on("error", () => far.destroy()).pipe(far);
      far.on("error", () => near.destroy()).pipe(near);
    });
    await once(server.listen(0, HOST), "listening");
    this.scope.defer(() => server.close());
    return (server.address() as AddressInfo).port;
  }
}
