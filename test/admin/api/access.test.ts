// Who gets an answer: the token file, the header, reloads and readiness.
import { once } from "node:events";
import { writeFile } from "node:fs/promises";
import { connect } from "node:net";
import { expect } from "vitest";
import { createApi, type ApiState } from "../../../src/admin/api/api.js";
import { ROUTES } from "../../../src/admin/api/routes.js";
import { loadTokens } from "../../../src/admin/api/token.js";
import type { Commands } from "../../../src/admin/commands.js";
import { createHttpServer } from "../../../src/admin/http.js";
import { listen } from "../../../src/startup.js";
import type { Notice } from "../../../src/notice.js";
import { HOST, Stickd, test, type Scope } from "../../support/index.js";
import { client, TOKEN, tokenFile } from "./client.js";

const loadToken = (apiTokenFile: string) => loadTokens({ apiTokenFile });

async function serve(scope: Scope, state: ApiState) {
  const notices: Notice[] = [];
  const notify = (notice: Notice) => void notices.push(notice);
  const server = createHttpServer(
    () => false,
    undefined,
    createApi(() => state, notify, { UNAUTHORIZED: 0, READ_ONLY: 0 }),
  );
  const { port } = await listen(server, { host: HOST, port: 0 }, "--http", notify);
  scope.defer(() => server.close().closeAllConnections());
  return { port, notices, server };
}

test.for([
  ["no line end", TOKEN],
  ["CRLF and a blank line", `${TOKEN}\r\n\r\n`],
  ["a byte-order mark", `\ufeff${TOKEN}\n`],
  ["UTF-16LE", Buffer.from(`\ufeff${TOKEN}\r\n`, "utf16le")],
  ["UTF-16BE with no mark", Buffer.from(`${TOKEN}\n`, "utf16le").swap16()],
] as const)("a token file with %s works", async ([, content], { scope }) => {
  const check = loadToken(await tokenFile(scope, content));
  expect(check?.(`Bearer ${TOKEN}`)).toBe("write");
  expect(check?.(`bearer  ${TOKEN}`)).toBe("write");
});

test.for([
  ["is empty", ""],
  ["is empty", "\ufeff \r\n"],
  ["has more than one line", `${TOKEN}\nsecond\n`],
  ["no space", `Bearer ${TOKEN}`],
  ["printable ASCII", `${TOKEN}é`],
  ["larger than 4 KiB", TOKEN.repeat(1000)],
])("a token file is refused, and not quoted: %s", async ([why, content], { scope }) => {
  const file = await tokenFile(scope, content);
  expect(() => loadToken(file)).toThrow(why);
  expect(() => loadToken(file)).not.toThrow(TOKEN);
});

test("every route needs the token, before anything else is looked at", async ({ scope }) => {
  const { port } = await serve(scope, { token: loadToken(await tokenFile(scope)) });
  for (const { method, path } of [...ROUTES, { method: "PUT", path: "/v1/%zz" }]) {
    const { status, headers } = await client(port, {})(method, `${path}?token=${TOKEN}`, "{");
    expect([status, headers["www-authenticate"]]).toEqual([401, 'Bearer realm="stickd"']);
  }
  const near = [TOKEN.slice(0, -1), `${TOKEN}x`, `${TOKEN} x`, TOKEN.toUpperCase(), ""];
  for (const authorization of [TOKEN, `Basic ${TOKEN}`, ...near.map((one) => `Bearer ${one}`)]) {
    expect((await client(port, { authorization })("GET", "/v1/info")).code).toBe("UNAUTHORIZED");
  }
  expect(await client(port)("GET", "/v1/info")).toMatchObject({
    status: 503,
    code: "NOT_READY",
    headers: { "retry-after": "1" },
  });
});

test("the read token passes every GET and no other method", async ({ scope }) => {
  const apiReadTokenFile = await tokenFile(scope);
  const { port } = await serve(scope, { token: loadTokens({ apiReadTokenFile }) });
  for (const { method, path } of [...ROUTES, { method: "POST", path: "/v1/info" }]) {
    const { status, code } = await client(port)(method, path);
    if (method === "GET") expect(code).toMatch(/NOT_READY|BAD_REQUEST/);
    else expect([status, code]).toEqual([403, "READ_ONLY"]);
  }
  expect(() => loadTokens({ apiReadTokenFile, apiTokenFile: apiReadTokenFile })).toThrow("same");
  expect(() => loadTokens({ apiReadTokenFile: `${apiReadTokenFile}.missing` })).toThrow(
    "(--api-read-token-file): no such file",
  );
});

test("a bug is logged and answered; a caller that hangs up is neither", async ({ scope }) => {
  const token = loadToken(await tokenFile(scope));
  const { port, notices, server } = await serve(scope, { token, commands: {} as Commands });
  const caller = connect(port, HOST);
  caller.write(
    `PUT /v1/tables/t/entries/k HTTP/1.1\r\nhost: x\r\nauthorization: Bearer ${TOKEN}\r\ncontent-length: 9\r\n\r\n{`,
  );
  const [request] = await once(server, "request");
  caller.destroy();
  await scope.waitFor(() => request.closed);
  expect(await client(port)("GET", "/v1/info")).toMatchObject({ status: 500, code: "INTERNAL" });
  expect(notices.map(({ code }) => code)).toEqual(["API_FAILED"]);
});

test("SIGHUP turns the API on, replaces the token, and turns it off", async ({ scope }) => {
  const [file, config] = [await tokenFile(scope), await tokenFile(scope, "log-level: info")];
  const stickd = await Stickd.create(scope, { args: ["--config", config] });
  await stickd.start();
  const codeFor = async (token: string) =>
    (await client(stickd.ports.http, { authorization: `Bearer ${token}` })("GET", "/v1/info")).code;
  async function reload(path: string, content: string): Promise<string | undefined> {
    const results = () => stickd.logs.filter(({ code }) => code?.startsWith("RELOAD"));
    const before = results().length;
    await writeFile(path, content);
    process.kill(Number(stickd.pid), "SIGHUP");
    return (await scope.waitFor(() => results().at(before)))?.code;
  }

  expect(await codeFor(TOKEN)).toBe("API_OFF");
  expect(await reload(config, `api-token-file: ${file}`)).toBe("RELOADED");
  expect(await codeFor(TOKEN)).toBeUndefined();
  expect(await reload(file, "")).toBe("RELOAD_FAILED");
  expect([await codeFor(TOKEN), await codeFor("")]).toEqual([undefined, "UNAUTHORIZED"]);
  expect(await reload(file, "the-next-token")).toBe("RELOADED");
  expect([await codeFor(TOKEN), await codeFor("the-next-token")]).toEqual([
    "UNAUTHORIZED",
    undefined,
  ]);
  const readFile = await tokenFile(scope);
  const both = `api-token-file: ${file}\napi-read-token-file: ${readFile}`;
  expect(await reload(config, both)).toBe("RELOADED");
  expect([await codeFor(TOKEN), await codeFor("the-next-token")]).toEqual([undefined, undefined]);
  expect((await client(stickd.ports.http)("DELETE", "/v1/peers/lb1")).code).toBe("READ_ONLY");
  expect(await reload(readFile, "the-next-token")).toBe("RELOAD_FAILED");
  expect(await reload(readFile, "another-reader")).toBe("RELOADED");
  expect(await codeFor(TOKEN)).toBe("UNAUTHORIZED");
  expect((await stickd.get("/metrics")).body.match(/^stickd_api_denied.*/gm)).toEqual([
    'stickd_api_denied_requests_total{code="UNAUTHORIZED"} 3',
    'stickd_api_denied_requests_total{code="READ_ONLY"} 1',
  ]);
  expect(await reload(config, "log-level: info")).toBe("RELOADED");
  expect(await codeFor("the-next-token")).toBe("API_OFF");

  await stickd.stop();
  await expect(stickd.start(["--api-token-file", `${file}.missing`])).rejects.toThrow(
    "exited with 1",
  );
  expect(stickd.output).toContain("(--api-token-file): no such file");
  expect(stickd.output).not.toMatch(new RegExp(`${TOKEN}|the-next-token`));
});
