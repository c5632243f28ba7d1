import { readFile } from "node:fs/promises";
import { format, resolveConfig } from "prettier";
import { expect, test } from "vitest";
import { STATUS_OF } from "../../../src/admin/api/errors.js";
import { openApi } from "../../../src/admin/api/openapi.js";
import { ROUTES } from "../../../src/admin/api/routes.js";

test("the OpenAPI file is current; `npx vitest run openapi -u` writes it", async () => {
  const filepath = "deploy/openapi.json";
  const text = await format(JSON.stringify(openApi()), {
    ...(await resolveConfig(filepath)),
    filepath,
  });
  await expect(text).toMatchFileSnapshot(`../../../${filepath}`);
});

test("the manual has every route and error code", async () => {
  const manual = (await readFile("docs/http-api.md", "utf8")).replace(/ +/g, " ");
  for (const { method, path } of ROUTES)
    expect(manual).toMatch(new RegExp(`${method}.* ${path}[?\`]`));
  for (const [code, status] of Object.entries(STATUS_OF)) {
    expect(manual).toContain(`| \`${code}\` | ${status} |`);
  }
});
