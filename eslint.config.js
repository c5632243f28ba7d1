import { join, relative } from "node:path";
import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import tseslint from "typescript-eslint";

// What each folder of src/ may import. Each names only folders above it, so imports run one way.
const LAYERS = {
  protocol: [],
  table: [],
  sync: ["protocol", "table"],
  records: ["protocol", "table", "sync"],
  storage: ["protocol", "table", "sync", "records"],
  peers: ["protocol"],
  config: ["protocol", "sync", "peers"],
  cluster: ["protocol", "table", "sync", "records", "storage", "peers", "config"],
  admin: ["protocol", "table", "sync", "storage", "peers", "config", "cluster"],
  library: ["protocol", "sync", "peers", "config", "admin", "sidecar"],
  cli: ["protocol", "sync", "storage", "peers", "config", "admin", "sidecar"],
};
// These do no I/O and read no clock.
const PURE = ["protocol", "table", "sync", "records"];

/** Flags imports by where they lead, since a folder's own files may share a name with another folder. */
const layers = {
  create(context) {
    const { filename } = context;
    const inSource = (path) =>
      relative(join(import.meta.dirname, "src"), path).replace(/\.[jt]s$/, "");
    const [from] = inSource(filename).split("/");
    const check = ({ source }) => {
      if (typeof source?.value !== "string" || !(from in LAYERS)) return;
      const to = source.value.startsWith(".") && inSource(join(filename, "..", source.value));
      const isAllowed = to
        ? [from, "beat", "notice", "startup", "manifest", ...LAYERS[from]].some((name) =>
            `${to}/`.startsWith(`${name}/`),
          )
        : !PURE.includes(from);
      if (!isAllowed)
        context.report({ node: source, message: `${from}/ may not import ${to || source.value}` });
    };
    return {
      "ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration, ImportExpression": check,
    };
  },
};

export default defineConfig(
  { ignores: ["dist", "coverage"] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ["src/**/*.ts"],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { stickd: { rules: { layers } } },
    rules: {
      "stickd/layers": "error",
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/restrict-template-expressions": ["error", { allowNumber: true }],
      "@typescript-eslint/no-confusing-void-expression": ["error", { ignoreArrowShorthand: true }],
      "@typescript-eslint/switch-exhaustiveness-check": [
        "error",
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
);
