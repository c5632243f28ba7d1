/** The JSON Schema of the YAML file, for editors. deploy/stickd.schema.json is a copy of it. */
import { z } from "zod";
import { ALL_SETTINGS, schema } from "./schema.js";
import { jsonForms, kebabCase } from "./values.js";

export function jsonSchema(): object {
  const json = z.toJSONSchema(schema, {
    io: "input",
    target: "draft-7",
    override: ({ zodSchema, jsonSchema: node }) => {
      Object.assign(node, jsonForms.get(zodSchema)?.form);
    },
  });
  for (const [key, setting] of ALL_SETTINGS) {
    const node = json.properties?.[kebabCase(key)];
    if (typeof node !== "object" || setting.default === undefined) continue;
    node.default = node.type === "boolean" ? setting.default === "true" : setting.default;
  }
  return { title: "stickd settings", ...json };
}
