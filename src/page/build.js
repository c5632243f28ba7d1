// Bundles the page into dist/page, with the licences of the libraries that it then holds.
import { readFileSync } from "node:fs";
import { fileURLToPath, URL } from "node:url";
import { build } from "esbuild";

const BUNDLED = ["preact", "uplot"];

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));

function notice(name) {
  const read = (file) => readFileSync(pathOf(`../../node_modules/${name}/${file}`), "utf8");
  const { version } = JSON.parse(read("package.json"));
  return `/*! ${name} ${version}\n\n${read("LICENSE").trim()}\n*/`;
}

await build({
  absWorkingDir: pathOf("."),
  entryPoints: [
    { in: "main.tsx", out: "page" },
    { in: "styles/page.css", out: "page" },
    "index.html",
    "icon.svg",
  ],
  loader: { ".html": "copy", ".svg": "copy" },
  outdir: pathOf("../../dist/page"),
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2022",
  footer: { js: BUNDLED.map(notice).join("\n"), css: notice("uplot") },
  logLevel: "warning",
});
