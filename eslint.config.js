import { existsSync, readFileSync, statSync } from "node:fs";
import { join, relative } from "node:path";
import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import ts from "typescript";
import tseslint from "typescript-eslint";

// What each folder of src/ may import. Each names only folders above it, so imports run one way.
const LAYERS = {
  protocol: [],
  table: [],
  page: [],
  sync: ["protocol", "table"],
  records: ["protocol", "table", "sync"],
  storage: ["protocol", "sync", "records"],
  peers: ["protocol"],
  config: ["protocol", "sync", "peers"],
  cluster: ["protocol", "sync", "records", "storage", "peers", "config"],
  history: ["protocol", "sync", "config"],
  admin: ["protocol", "sync", "storage", "peers", "config", "cluster", "history"],
  library: ["protocol", "sync", "peers", "config", "admin", "sidecar"],
  cli: ["protocol", "sync", "storage", "peers", "config", "history", "admin", "sidecar"],
};
// These do no I/O and read no clock.
const PURE = ["protocol", "table", "sync", "records"];
// Within sync/, each imports only from those before it.
const SYNC_ORDER = [
  "values",
  "fleet",
  "store",
  "merge",
  "resync",
  "link",
  "engine",
  "door",
  "index",
];
// Only these touch rows, parts and links. All others go through sync/index.ts.
const CORE = ["table", "sync", "records"];
const ENGINE_INTERNALS = ["catalog", "context", "links", "eraser"];

const SOURCE = join(import.meta.dirname, "src");

/** A module goes by its path within src/, without the extension. */
const moduleAt = (path) => relative(SOURCE, path).replace(/\.[jt]sx?$/, "");
const folderOf = (module) => module.split("/")[0];

/** By where it leads, since a folder's own files may share a name with another folder. */
function resolve(from, specifier) {
  return specifier.startsWith(".") ? moduleAt(join(SOURCE, from, "..", specifier)) : undefined;
}

/**
 * Makes a rule of a function that returns what is wrong with an import, be it only of types.
 * Its `to` is `undefined` for a package.
 */
function importRule(faultOf) {
  return {
    create(context) {
      const from = moduleAt(context.filename);
      const check = ({ source }) => {
        if (typeof source?.value !== "string") return;
        const message = faultOf(from, resolve(from, source.value), source.value);
        if (message) context.report({ node: source, message });
      };
      return {
        "ImportDeclaration, ExportNamedDeclaration, ExportAllDeclaration": check,
        "ImportExpression, TSImportType": check,
      };
    },
  };
}

const layers = importRule((from, to, specifier) => {
  const folder = folderOf(from);
  if (!(folder in LAYERS)) return undefined;
  const isAllowed = to
    ? [folder, "beat", "lookup", "notice", "startup", "manifest", ...LAYERS[folder]].includes(
        folderOf(to),
      )
    : !PURE.includes(folder);
  return isAllowed ? undefined : `${folder}/ may not import ${to ?? specifier}`;
});

const syncOrder = importRule((from, to) => {
  if (!to || folderOf(from) !== "sync" || folderOf(to) !== "sync") return undefined;
  const [own, other] = [from, to].map((module) => module.split("/")[1]);
  const stray = [own, other].find((name) => !SYNC_ORDER.includes(name));
  if (stray) return `sync/${stray} has no place in SYNC_ORDER`;
  const isAllowed = SYNC_ORDER.indexOf(other) <= SYNC_ORDER.indexOf(own);
  return isAllowed ? undefined : `sync/${own} may not import ${to}, which comes after it`;
});

const oneDoor = importRule((from, to) => {
  if (!to || to === "sync/index" || CORE.includes(folderOf(from))) return undefined;
  const isInside = ["sync", "table"].includes(folderOf(to));
  return isInside ? `${to} is inside the core: use sync/index` : undefined;
});

/** Kept until the file changes, since an editor's linter runs for long. */
const importsByModule = new Map();

function importsOf(module) {
  const plain = join(SOURCE, `${module}.ts`);
  const path = existsSync(plain) ? plain : `${plain}x`;
  const changedMs = statSync(path, { throwIfNoEntry: false })?.mtimeMs;
  if (changedMs === undefined) return [];
  if (importsByModule.get(module)?.changedMs !== changedMs) {
    const { importedFiles } = ts.preProcessFile(readFileSync(path, "utf8"));
    const imports = importedFiles.flatMap(({ fileName }) => resolve(module, fileName) ?? []);
    importsByModule.set(module, { changedMs, imports });
  }
  return importsByModule.get(module).imports;
}

/** Searches breadth first, so the circle that it names is a shortest one. */
const noCircle = importRule((from, to) => {
  const ways = new Map(to ? [[to, [from, to]]] : []);
  for (const [module, way] of ways) {
    if (module === from) return `import circle: ${way.join(" -> ")}`;
    for (const next of importsOf(module)) if (!ways.has(next)) ways.set(next, [...way, next]);
  }
  return undefined;
});

/** The engine is handed around outside the core, so types alone cannot hide these members. */
const engineInternals = {
  create(context) {
    if (CORE.includes(folderOf(moduleAt(context.filename)))) return {};
    const services = context.sourceCode.parserServices;
    const check = (owner, key) => {
      const name = key.name ?? key.value;
      if (!ENGINE_INTERNALS.includes(name)) return;
      const member = services.getTypeAtLocation(owner).getNonNullableType().getProperty(name);
      const files = member?.declarations?.map((each) => each.getSourceFile().fileName) ?? [];
      if (files.some((file) => moduleAt(file) === "sync/engine"))
        context.report({ node: key, message: `the engine's ${name} is internal: use a Door` });
    };
    return {
      MemberExpression: ({ object, property }) => check(object, property),
      "ObjectPattern > Property": ({ parent, key }) => check(parent, key),
    };
  },
};

const rules = {
  layers,
  "sync-order": syncOrder,
  "one-door": oneDoor,
  "no-circle": noCircle,
  "engine-internals": engineInternals,
};

export default defineConfig(
  { ignores: ["dist", "coverage"] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ["src/**/*.{ts,tsx}"],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { stickd: { rules } },
    rules: {
      ...Object.fromEntries(Object.keys(rules).map((name) => [`stickd/${name}`, "error"])),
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
