/** Asks Sentinels where the master is, and listens for its move, for one attempt to connect. */
import { setTimeout as sleep } from "node:timers/promises";
import type { SecureContext } from "node:tls";
import type { Redis } from "ioredis";
import type { SentinelGroup } from "../config/redis-url.js";
import { formatAddress, type Address } from "../peers/address.js";
import { createClient, failureOf, reasonOf, routeTo } from "./redis-client.js";

/** After this long, the next Sentinel is asked as well. */
const HEAD_START_MS = 1000;
const ANSWER_MS = 3000;
const RETRY_MS = 1500;

export class Sentinels {
  /** All of its work ends when `signal` aborts. */
  constructor(
    private readonly addresses: readonly Address[],
    private readonly group: SentinelGroup,
    private readonly tls: SecureContext | undefined,
    private readonly signal: AbortSignal,
  ) {}

  /** Each attempt starts with another Sentinel, since one that is cut off names an old master. */
  async findMaster(attempt: number): Promise<Address> {
    const { addresses, signal } = this;
    const answers: Promise<Address>[] = [];
    for (let index = 0; index < addresses.length; index++) {
      signal.throwIfAborted();
      const answer = this.ask(addresses[(attempt + index) % addresses.length]);
      answers.push(answer);
      const turn = Promise.race([answer, sleep(HEAD_START_MS, undefined, { signal })]);
      const master = await turn.catch(() => undefined);
      if (master) return master;
    }
    return Promise.any(answers).catch((error: unknown) => {
      const reasons = (error as AggregateError).errors.map(reasonOf).sort();
      throw new Error(`no Sentinel names the master: ${reasons.join("; ")}`);
    });
  }

  /** The old master goes on as one for some seconds, so its own word comes too late. */
  watch(master: Address, moved: () => void): void {
    const hear = (_: string, text: string): void => {
      // NAME OLD-HOST OLD-PORT NEW-HOST NEW-PORT
      const words = text.split(" ");
      if (words.slice(0, -4).join(" ") !== this.group.master) return;
      if (words.slice(-2).join(" ") !== `${master.host} ${master.port}`) moved();
    };
    for (const address of this.addresses) void this.listen(address, hear);
  }

  private async ask(address: Address): Promise<Address> {
    try {
      const reply = await this.talk(address, (client) =>
        this.inTime(client.call("sentinel", "get-master-addr-by-name", this.group.master)),
      );
      if (!Array.isArray(reply)) throw new Error("it knows no master of that name");
      return { host: String(reply[0]), port: Number(reply[1]) };
    } catch (cause) {
      throw new Error(`${formatAddress(address)}: ${reasonOf(cause)}`, { cause });
    }
  }

  private async listen(
    address: Address,
    hear: (channel: string, text: string) => void,
  ): Promise<void> {
    const { signal } = this;
    while (!signal.aborted) {
      // A Sentinel that is away is no outage.
      await this.talk(address, async (client) => {
        await this.inTime(client.on("message", hear).subscribe("+switch-master"));
        await failureOf(client);
      }).catch(() => undefined);
      await sleep(RETRY_MS, undefined, { signal }).catch(() => undefined);
    }
  }

  private async talk<T>(address: Address, use: (client: Redis) => Promise<T>): Promise<T> {
    const route = await routeTo(address, this.tls);
    const client = createClient(route, this.group.credentials, this.signal);
    try {
      const failure = failureOf(client);
      return await Promise.race([failure, this.inTime(client.connect()).then(() => use(client))]);
    } finally {
      if (client.status !== "end") client.disconnect();
    }
  }

  private async inTime<T>(work: Promise<T>): Promise<T> {
    const late = sleep(ANSWER_MS, undefined, { signal: this.signal }).then(() => {
      throw new Error(`no answer for ${ANSWER_MS / 1000} s`);
    });
    return Promise.race([work, late]);
  }
}
