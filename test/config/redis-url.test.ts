import { expect, test } from "vitest";
import { formatRedisUrl, parseRedisUrl } from "../../src/config/redis-url.js";
import { loadSettings } from "../../src/config/settings.js";

test.for([
  ["redis://cache", "redis://cache:6379", undefined, undefined],
  ["valkeys://u:p%2Fw@[::1]:7000/2", "rediss://[::1]:7000/2", "u", "p/w"],
  ["unix:///run/redis.sock", "redis+unix:///run/redis.sock", undefined, undefined],
  ["valkey+unix://u:p@/run/a%20b?db=2", "redis+unix:///run/a%20b?db=2", "u", "p"],
  ["rediss://cache/1?key=/k.pem&cert=/c.pem", "rediss://cache:6379/1", undefined, undefined],
  ["redis://p@w@cache/", "redis://cache:6379", undefined, "p@w"],
  ["redis://:p:w@cache/0", "redis://cache:6379", undefined, "p:w"],
  [
    "redis+sentinel://:pw@a,b:1/m?sentinel-auth=s:t",
    "redis+sentinel://a:26379,b:1/m",
    undefined,
    "pw",
  ],
])("reads %s", ([text, shown, username, password]) => {
  const url = parseRedisUrl(text!)!;
  expect([formatRedisUrl(url), url.credentials]).toEqual([shown, { username, password }]);
});

async function errorOf(flags: Record<string, string>): Promise<string> {
  return loadSettings(flags, {}, () => {}).then(() => "accepted", String);
}

test.for([
  "hush",
  "http://:hush@cache",
  "redis://:hush",
  "redis://user:hush",
  "redis://:hush/x@cache",
  "redis://:hush%@cache",
  "redis://:hush@cache:99999",
  "redis://:hush@a,b",
  "redis://cache?password=hush",
  "redis://:hush@cache?cert=/c.pem",
  "rediss://:hush@cache?key=/k.pem",
  "rediss://:hush@cache?cert=c.pem",
  "rediss://:hush@cache?cert=/c.pem&cert=/d.pem",
  "rediss://cache?cert=/c.pem&key=-----BEGIN%0Ahush",
  "rediss://user:1?cert=/hush@cache",
  "unix://:hush@run/redis.sock/?x",
  "unix:///hush@/run/redis.sock",
  "unix:///run/redis.sock?password=hush",
  "redis+sentinel://:hush@a",
  "redis+sentinel://a/m?password=hush",
])("refuses %s without repeating it", async (redis) => {
  const error = await errorOf({ redis });
  expect(error).toContain("--redis: expected redis");
  expect(error).not.toContain("hush");
});

test("a URL given to another setting loses its password", async () => {
  expect(await errorOf({ redisPrefix: "redis://:hush@cache" })).toContain('"redis://***@cache"');
  expect(await errorOf({ redisPrefix: "unix:///r?password=hush" })).not.toContain("hush");
});

test("an authority without TLS is an error", async () => {
  expect(await errorOf({ redis: "redis://cache", redisCa: "ca.pem" })).toContain("rediss://");
});
