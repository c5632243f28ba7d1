/** A replica takes messages as a master does, but passes them only to its own clients. */
import type { Redis } from "ioredis";

type Question = (client: Redis) => Promise<boolean>;

/** Each tells whether the server is a replica. HELLO needs no right, but Redis 6.2. */
const QUESTIONS: readonly Question[] = [
  async (client) => {
    const words = (await client.call("hello")) as unknown[];
    const field = (name: string): unknown => words[words.indexOf(name) + 1];
    // In Redis Cluster, every node passes messages to every other.
    return field("role") === "replica" && field("mode") !== "cluster";
  },
  async (client) => {
    const info = await client.info();
    return /^role:slave/m.test(info) && !/^cluster_enabled:1/m.test(info);
  },
];

/** Makes a check that rejects for a replica. A server that will not say passes for a master. */
export function masterCheck(client: Redis): () => Promise<void> {
  let questions = QUESTIONS;
  return async () => {
    for (const question of questions) {
      const isReplica = await question(client).catch((error: unknown) => {
        const { name, message } = error as Error;
        if (name !== "ReplyError" || /^(BUSY|LOADING)/.test(message)) throw error;
      });
      if (isReplica) throw new Error("the server is a replica, where other sites cannot hear us");
      if (isReplica === false) return;
      questions = questions.filter((other) => other !== question);
    }
  };
}
