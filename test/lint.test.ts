// The linter's rules on imports, each shown a snippet in place of a real file's text.
import { readFileSync } from "node:fs";
import { ESLint } from "eslint";
import { expect, test } from "vitest";

const eslint = new ESLint({
  ruleFilter: ({ ruleId }) => ruleId.startsWith("stickd/"),
  // Under CI=true the parser would take each file to be linted once, and its types from the disk.
  overrideConfig: {
    languageOptions: { parserOptions: { disallowAutomaticSingleRunInference: true } },
  },
});

async function faults(rule: string, module: string, code: string) {
  const filePath = `src/${module}.ts`;
  const [{ messages }] = await eslint.lintText(code, { filePath });
  // The type checker would otherwise go on seeing the snippet.
  await eslint.lintText(readFileSync(filePath, "utf8"), { filePath });
  expect(messages.filter(({ fatal }) => fatal)).toEqual([]);
  return messages.filter(({ ruleId }) => ruleId === `stickd/${rule}`).map(({ message }) => message);
}

const typeFrom = (path: string) => `import type { A } from "${path}.js";`;

test.for([
  ["layers", "peers/address", typeFrom("../admin/limits")],
  ["layers", "sync/engine", 'import "node:fs";'],
  ["sync-order", "sync/values/rate", typeFrom("../fleet/fleet")],
  ["sync-order", "sync/link/link", typeFrom("../engine")],
  ["sync-order", "sync/engine", 'export * from "./door/door.js";'],
  ["sync-order", "sync/door/door", 'type A = import("../index.js").Door;'],
  ["sync-order", "sync/engine", typeFrom("./unlisted/file")],
  ["one-door", "admin/limits", typeFrom("../sync/engine")],
  ["one-door", "admin/limits", typeFrom("../table/rows")],
  ["one-door", "storage/names", typeFrom("../sync/store/catalog")],
  ["one-door", "sidecar", 'await import("./sync/door/door.js");'],
  ["no-circle", "admin/tables/errors", typeFrom("./columns")],
  ["no-circle", "admin/tables/errors", 'export { A } from "./query.js";'],
])("%s refuses in %s: %s", async ([rule, module, code]) => {
  expect(await faults(rule, module, code)).toHaveLength(1);
});

test.for([
  ["layers", "admin/limits", typeFrom("../peers/address")],
  ["sync-order", "sync/door/door", typeFrom("../engine") + typeFrom("./types")],
  ["one-door", "admin/limits", typeFrom("../sync/index")],
  ["one-door", "records/format", typeFrom("../sync/engine") + typeFrom("../table/rows")],
  ["no-circle", "admin/tables/columns", typeFrom("./errors")],
])("%s allows in %s: %s", async ([rule, module, code]) => {
  expect(await faults(rule, module, code)).toEqual([]);
});

test("a circle is named in full", async () => {
  expect(await faults("no-circle", "admin/tables/errors", typeFrom("./columns"))).toEqual([
    "import circle: admin/tables/errors -> admin/tables/columns -> admin/tables/errors",
  ]);
});

const using = (code: string) => `import type { Engine } from "../sync/index.js";
declare const engine: Engine, maybe: Engine | undefined, holder: { engine: Engine };
${code}`;

test.for([
  "engine.catalog;",
  'engine["eraser"];',
  "maybe?.links;",
  "const { context } = engine;",
  "const { engine: { context: renamed } } = holder;",
  "function f({ catalog }: Engine) {}",
  'function f(part: Pick<Engine, "links">) { part.links; }',
])("the engine's internals are for the core alone: %s", async (code) => {
  expect(await faults("engine-internals", "admin/limits", using(code))).toHaveLength(1);
  expect(await faults("engine-internals", "records/format", using(code))).toEqual([]);
});

test("the engine's other members, and namesakes of its internals, are free", async () => {
  const code = using("engine.warnings; ({ context: 1 }).context;");
  expect(await faults("engine-internals", "admin/limits", code)).toEqual([]);
});
