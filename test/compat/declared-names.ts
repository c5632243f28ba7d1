// The names that a build declares: in its help, its published schemas and its typings.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import ts from "typescript";
import { runProgram } from "../cli/run.js";
import { mainOf } from "../support/release.js";

interface Schema {
  $ref?: string;
  type?: string | string[];
  enum?: unknown[];
  properties?: Record<string, Schema>;
  additionalProperties?: Schema | boolean;
  items?: Schema;
  anyOf?: Schema[];
  oneOf?: Schema[];
  allOf?: Schema[];
}

interface Body {
  $ref?: string;
  content?: Record<string, { schema: Schema }>;
}

interface Operation {
  parameters?: { in: string; name: string }[];
  requestBody?: Body;
  responses: Record<string, Body>;
}

const readJson = async (...path: string[]) => JSON.parse(await readFile(join(...path), "utf8"));

/** The terms of one section of a help text, such as `-f, --file <path>`. */
function termsOf(help: string, section: string): string[] {
  const text = help.split("\n\n").find((each) => each.startsWith(`${section}:`)) ?? "";
  return text.match(/(?<=^ {2})\S.*?(?= {2}|$)/gm) ?? [];
}

export async function commandNames(root: string): Promise<string[]> {
  const helpOf = async (...words: string[]) =>
    (await runProgram(process.execPath, [mainOf(root), ...words, "--help"])).stdout;
  const namesIn = (command: string, help: string) => [
    `command ${command}`,
    ...termsOf(help, "Options").flatMap((term) => {
      const value = term.includes("<") ? " VALUE" : "";
      return term.match(/(?<=^|, )--?[\w-]+/g)!.map((flag) => `flag ${command} ${flag}${value}`);
    }),
    ...[...help.replace(/\s+/g, " ").matchAll(/choices: (.*?)(?:, default|\))/g)].flatMap(
      ([, list]) => list.split(", ").map((choice) => `choice ${command} ${choice}`),
    ),
  ];
  const top = await helpOf();
  const names = namesIn("stickd", top);
  for (const [command] of termsOf(top, "Commands").map((term) => term.split(" "))) {
    if (command !== "help") names.push(...namesIn(`stickd ${command}`, await helpOf(command)));
  }
  return names;
}

/** Follows a `$ref` within its document. */
function resolve<T extends { $ref?: string }>(document: unknown, item: T): T {
  const steps = item.$ref?.split("/").slice(1);
  return steps
    ? (steps.reduce((at, step) => (at as Record<string, unknown>)[step], document) as T)
    : item;
}

/** Each field by its path, once for each type and listed value that it can have. */
function fieldsOf(document: unknown, given: Schema, path = ""): string[] {
  const schema = resolve(document, given);
  const { properties = {}, additionalProperties: others, items } = schema;
  const kinds = [
    schema.type ?? [],
    schema.enum?.map((value) => JSON.stringify(value)) ?? [],
  ].flat();
  const variants = [schema.anyOf, schema.oneOf, schema.allOf].flatMap((list) => list ?? []);
  return [
    ...(path ? kinds.map((kind) => `${path} ${kind}`) : []),
    ...variants.flatMap((variant) => fieldsOf(document, variant, path)),
    ...Object.entries(properties).flatMap(([name, field]) =>
      fieldsOf(document, field, `${path}.${name}`),
    ),
    ...(typeof others === "object" ? fieldsOf(document, others, `${path}.*`) : []),
    ...(items ? fieldsOf(document, items, `${path}[]`) : []),
  ];
}

export async function settingNames(root: string): Promise<string[]> {
  const schema = await readJson(root, "deploy/stickd.schema.json");
  return fieldsOf(schema, schema).map((field) => `setting ${field.slice(1)}`);
}

export async function routeNames(root: string): Promise<string[]> {
  const api = await readJson(root, "deploy/openapi.json");
  const fieldsIn = (body: Body | undefined) => {
    const schema = body && resolve(api, body).content?.["application/json"].schema;
    return schema ? fieldsOf(api, schema) : [];
  };
  const routes = Object.entries<Record<string, Operation>>(api.paths).flatMap(([path, methods]) =>
    Object.entries(methods).flatMap(([method, { parameters = [], requestBody, responses }]) => {
      const route = `openapi ${method.toUpperCase()} ${path}`;
      return [
        route,
        ...parameters.map((parameter) => `${route} ${parameter.in} ${parameter.name}`),
        ...fieldsIn(requestBody).map((field) => `${route} takes ${field}`),
        ...fieldsIn(responses[200]).map((field) => `${route} gives ${field}`),
      ];
    }),
  );
  const errors = fieldsIn(api.components.responses.Error).map((field) => `openapi error ${field}`);
  return [...routes, ...errors];
}

export async function libraryNames(root: string): Promise<string[]> {
  const { name, bin, exports } = await readJson(root, "package.json");
  const entry = pathToFileURL(join(root, exports["."].default)).href;
  const script = `import("${entry}").then((all) => console.log(Object.keys(all).join(" ")))`;
  const values = (await runProgram(process.execPath, ["-e", script])).stdout.match(/\S+/g) ?? [];

  const file = join(root, exports["."].types);
  const program = ts.createProgram([file], {
    module: ts.ModuleKind.NodeNext,
    noLib: true,
    types: [],
  });
  const checker = program.getTypeChecker();
  const typings = checker.getSymbolAtLocation(program.getSourceFile(file)!)!;
  const types = checker.getExportsOfModule(typings).flatMap((symbol) => {
    const members = checker.getDeclaredTypeOfSymbol(symbol).getProperties();
    return [symbol.name, ...members.map((member) => `${symbol.name}.${member.name}`)];
  });
  return [
    `package ${name}`,
    ...Object.keys(bin).map((program) => `package bin ${program}`),
    ...Object.keys(exports).map((path) => `package path ${path}`),
    ...values.map((value) => `export ${value}`),
    ...types.map((type) => `type ${type}`),
  ];
}
