// What holds of the page wherever stickd was installed from. Free of vitest, for the package's check.
import assert from "node:assert/strict";

/** `http` is stickd's `--http` address. */
export async function checkServed(http: string): Promise<void> {
  async function get(path: string, type: string): Promise<string> {
    const response = await fetch(`http://${http}/${path}`);
    const header = (name: string) => response.headers.get(name) ?? "";
    assert.equal(response.status, 200, `/${path}`);
    assert.equal(header("content-type").split(";")[0], type);
    assert.match(header("content-security-policy"), /^default-src 'none';.*frame-ancestors 'none'/);
    assert.doesNotMatch(header("content-security-policy"), /unsafe|\*|:/);
    assert.equal(header("x-content-type-options"), "nosniff");
    assert.equal(header("set-cookie"), "");
    return response.text();
  }
  const html = await get("", "text/html");
  const linked = [...html.matchAll(/(?:href|src)="(.*?)"/g)].map(([, path]) => path);
  assert.deepEqual(linked, ["icon.svg", "page.css", "page.js"]);
  await get("icon.svg", "image/svg+xml");
  await get("page.css", "text/css");
  const script = await get("page.js", "text/javascript");
  for (const library of ["preact", "uplot"])
    assert.match(script, new RegExp(`/\\*! ${library} [^*]*Copyright[^*]*Permission is`));
}
