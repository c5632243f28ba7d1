/** `stickd check`: lists a haproxy.cfg's tables with their roles, then what is wrong with it. */
import { InvalidArgumentError, Option, type Command } from "commander";
import { checkFiles, type Report } from "../config/check/check.js";
import type { Finding, Severity } from "../config/check/finding.js";
import type { CheckedTable } from "../config/check/roles.js";
import { DEFAULT_SIDECARS, loadCheckOptions } from "../config/check/settings.js";
import { formatDuration, formatKey, formatSize, formatStored } from "../config/check/words.js";
import { formatField } from "../protocol/definition.js";
import { escapeText, toWireText } from "../protocol/text.js";
import { standardOutput, type Column, type Output, type Style, type Text } from "./output.js";

const EPILOGUE = `
Exits with 1 if there is an error. It does not replace "haproxy -c".

Examples:
  stickd check /etc/haproxy/haproxy.cfg
  stickd check -f haproxy.cfg -f conf.d -L lb1 --json
  stickd check haproxy.cfg --sidecar clust --pair hits=hits_total`;

const COLUMNS: readonly Column[] = [
  { title: "TABLE" },
  { title: "ROLE" },
  { title: "PEERS" },
  { title: "TYPE" },
  { title: "SIZE", align: "right" },
  { title: "EXPIRE", align: "right" },
  { title: "STORE" },
];

const STYLES: Readonly<Record<Severity, Style>> = { error: "red", warning: "yellow" };

interface Flags {
  readonly file?: readonly string[];
  readonly localpeer?: string;
  readonly sidecar?: readonly string[];
  readonly pair?: readonly string[];
  readonly keepCounts?: boolean;
  readonly forgetAfter?: string;
  readonly haproxyCfg?: readonly string[];
  readonly config?: string;
  readonly haproxyVersion?: string;
  readonly json?: boolean;
}

function peersOf({ isReplicated, peers }: CheckedTable): string | null {
  return isReplicated && peers !== undefined ? escapeText(peers) : null;
}

function tableJson(table: CheckedTable): object {
  const { label, name, keyType, keySize, expireMs, size, fields, role, file, line } = table;
  return {
    name: label,
    wireName: escapeText(name),
    keyType,
    keySize,
    expireMs,
    size,
    store: fields.map(formatField),
    role,
    peers: peersOf(table),
    file,
    line,
  };
}

function tableRow(table: CheckedTable): Text[] {
  return [
    table.label,
    { text: table.role, style: table.isReplicated ? "cyan" : "dim" },
    peersOf(table) ?? "-",
    formatKey(table),
    formatSize(table.size),
    table.expireMs > 0 ? formatDuration(table.expireMs) : "-",
    table.fields.map(formatStored).join() || "-",
  ];
}

function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** The first line has the form that editors and CI annotations take from compilers. */
async function printFinding(output: Output, finding: Finding): Promise<void> {
  const { severity, code, file, line, message, fix } = finding;
  await output.line(
    { text: line > 0 ? `${file}:${line}: ` : `${file}: `, style: "bold" },
    { text: `${severity} ${code}`, style: STYLES[severity] },
    `: ${message}`,
  );
  await output.line({ text: "  fix: ", style: "dim" }, fix);
}

async function printReport(output: Output, { tables, findings }: Report): Promise<void> {
  if (tables && tables.length > 0) {
    await output.table(COLUMNS, tables.map(tableRow));
    await output.line();
  }
  for (const finding of findings) await printFinding(output, finding);
  if (findings.length > 0) await output.line();
  if (!tables) return output.line("The check stopped at this error.");
  const errors = findings.filter(({ severity }) => severity === "error").length;
  const counts = [counted(errors, "error"), counted(findings.length - errors, "warning")];
  const text = `${counted(tables.length, "table")}, ${counts.join(", ")}`;
  await output.line({ text, style: findings.length === 0 ? "green" : "bold" });
}

async function check(paths: readonly string[], given: Flags, command: Command): Promise<void> {
  const { file = [], sidecar, haproxyVersion, json, ...flags } = given;
  const files = [...file, ...paths];
  if (files.length === 0) command.error("name a file, as in: stickd check haproxy.cfg");
  const options = await loadCheckOptions(flags, process.env);
  const sidecars = sidecar?.map(toWireText) ?? options.sidecars;
  const report = checkFiles(files, {
    ...options,
    sidecars,
    version: haproxyVersion ?? options.version,
  });
  const { tables = [], findings } = report;
  if (findings.some(({ severity }) => severity === "error")) process.exitCode = 1;
  const output = standardOutput();
  if (json) await output.json({ tables: tables.map(tableJson), findings });
  else await printReport(output, report);
}

function collect(value: string, earlier: readonly string[] = []): string[] {
  return [...earlier, value];
}

function version(text: string): string {
  if (/^\d+\.\d+(\.\d+)?$/.test(text)) return text;
  throw new InvalidArgumentError("Expected a version such as 3.0 or 2.8.5.");
}

export function addCheckCommand(program: Command): void {
  program
    .command("check")
    .description("find what in a haproxy.cfg would keep stickd from working")
    .argument("[files...]", "files or folders, which make one configuration")
    .option("-f, --file <path>", "the same, as HAProxy takes it; repeatable", collect)
    .option("-L, --localpeer <name>", "the name that HAProxy is given with -L")
    .option(
      "--sidecar <name>",
      `a peer, or a pattern of peers, that is a stickd; repeatable (default: ${DEFAULT_SIDECARS})`,
      collect,
    )
    .option("--pair <local=cluster>", "as for serve; repeatable", collect)
    .option("--keep-counts", "as for serve")
    .addOption(new Option("--no-keep-counts").hideHelp())
    .option("--forget-after <time>", "as for serve")
    .option("--haproxy-cfg <path>", "say that serve has this flag, and so knows the sizes", collect)
    .option(
      "--config <file>",
      "take these settings, suffixes and roles from the YAML file of serve",
    )
    .option("--haproxy-version <version>", "the HAProxy that .if lines assume", version)
    .option("--json", "print JSON")
    .addHelpText("after", EPILOGUE)
    .action(check);
}
