/**
 * Reads a HAProxy configuration for its peers, its tables and the rules that use them. Everything
 * else is passed over, so a file that reads here may still fail `haproxy -c`.
 */
import { toWireText } from "../../protocol/text.js";
import { Directives } from "./directives.js";
import { Environment } from "./environment.js";
import { listFiles, readLines } from "./files.js";
import {
  HaproxyConfigError,
  type ConfigWarning,
  type HaproxyConfig,
  type ReadOptions,
} from "./model.js";
import { Sections } from "./sections.js";
import { splitLine } from "./words.js";

/** `paths` are files and folders, as given to HAProxy's `-f`. Throws `HaproxyConfigError`. */
export function readHaproxyConfig(
  paths: readonly string[],
  options: ReadOptions = {},
): HaproxyConfig {
  const files = paths.flatMap(listFiles);
  const warnings: ConfigWarning[] = [];
  const environment = new Environment(options);
  const directives = new Directives(environment, warnings);
  const sections = new Sections(environment, warnings);
  let isEmpty = true;
  for (const file of files) {
    for (const [index, text] of readLines(file).entries()) {
      const line = splitLine(text, { file, line: index + 1 }, (name) => {
        if (name === ".FILE") return toWireText(file);
        if (name === ".LINE") return String(index + 1);
        return name === ".SECTION" ? sections.currentName : environment.get(name);
      });
      // For HAProxy an empty word ends a line, except in a condition.
      const end = line.words.indexOf("");
      const words = end < 0 ? line.words : line.words.slice(0, end);
      if (words.length === 0) continue;
      isEmpty = false;
      if (words[0].startsWith(".")) directives.read(line);
      else if (directives.isTaking) sections.read({ ...line, words });
    }
    directives.endFile();
    sections.endFile();
  }
  if (isEmpty && paths.length > 0) {
    const reason =
      files.length === 0 ? "the folder holds no .cfg file" : "the configuration is empty";
    throw new HaproxyConfigError("CFG_UNREADABLE", { file: paths[0], line: 0 }, reason);
  }
  return { files, localPeer: environment.localPeer, ...sections.finish(), warnings };
}
