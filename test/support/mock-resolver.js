// Preloaded by resolver.ts. It answers from a file, so that no query leaves the machine.
import dns from "node:dns";
import { appendFileSync, open, readFileSync } from "node:fs";
import { isIP } from "node:net";
import process from "node:process";
import { setTimeout } from "node:timers";

const dir = process.env.MOCK_RESOLVER;
const realLookup = dns.lookup;

dns.lookup = (name, ...rest) => {
  if (isIP(name)) return realLookup(name, ...rest);
  const done = rest.at(-1);
  const asked = readFileSync(`${dir}/asked`, "utf8").split("\n");
  const count = asked.filter((line) => line.startsWith(`${name} `)).length;
  appendFileSync(`${dir}/asked`, `${name} ${process.pid}\n`);
  const answers = JSON.parse(readFileSync(`${dir}/names.json`, "utf8"))[name] ?? [{}];
  const { address, delayMs = 0, isStuck } = answers[count] ?? answers.at(-1);
  // Opening a pipe that nobody writes holds one of libuv's threads, as getaddrinfo does.
  if (isStuck) return open(`${dir}/pipe`, "r", () => {});
  setTimeout(() => {
    if (!address) done(Object.assign(new Error("not found"), { code: "ENOTFOUND" }));
    else if (rest[0].all) done(null, [{ address, family: 4 }]);
    else done(null, address, 4);
  }, delayMs);
};
