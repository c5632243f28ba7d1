/** What package.json says about this build. */
import { readFileSync } from "node:fs";

const text = readFileSync(new URL("../package.json", import.meta.url), "utf8");

export const { version, description } = JSON.parse(text) as {
  version: string;
  description: string;
};
