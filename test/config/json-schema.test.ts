import { readFile } from "node:fs/promises";
import { format, resolveConfig } from "prettier";
import { expect, test } from "vitest";
import { jsonSchema } from "../../src/config/json-schema.js";
import { ALL_SETTINGS } from "../../src/config/schema.js";
import { kebabCase } from "../../src/config/values.js";

test("the JSON Schema is current; `npx vitest run json-schema -u` writes it", async () => {
  const filepath = "deploy/stickd.schema.json";
  const style = await resolveConfig(filepath);
  const text = await format(JSON.stringify(jsonSchema()), { ...style, filepath });
  await expect(text).toMatchFileSnapshot(`../../${filepath}`);
});

test("the manual has a row for every setting, with its default and whether it reloads", async () => {
  const lines = (await readFile("docs/configuration.md", "utf8")).split("\n");
  for (const [key, setting] of ALL_SETTINGS) {
    const row = lines.find((line) => line.startsWith(`| \`${kebabCase(key)}\``)) ?? "";
    const [, , byDefault, reloads] = row.split("|").map((cell) => cell.trim());
    expect(reloads, key).toBe(setting.isReloaded ? "yes" : "no");
    if (setting.default) expect(byDefault, key).toBe(`\`${setting.default}\``);
  }
});
