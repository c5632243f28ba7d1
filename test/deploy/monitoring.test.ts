// The alert rules through promtool, and the rules and the dashboard against a real Prometheus.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { parse } from "yaml";
import { startSidecar } from "../e2e/sites.js";
import { findProgram } from "../support/find-program.js";
import { HOST, test, type Scope } from "../support/index.js";
import { Prometheus } from "../support/prometheus.js";
import { RedisServer } from "../support/redis.js";
import { ScriptedPeer, table } from "../support/scripted-peer.js";
import { ALERT_CASES } from "./alert-cases.js";
import { deployPath, readDeploy, run } from "./files.js";

interface Rule {
  alert: string;
  expr: string;
  labels: object;
  annotations: object;
}

interface Panel {
  title: string;
  targets?: { expr: string; legendFormat?: string }[];
}

const RULES: Rule[] = parse(readDeploy("prometheus/alerts.yml")).groups[0].rules;
const DASHBOARD = JSON.parse(readDeploy("grafana/dashboard.json"));

const metricsIn = (query: string) => query.match(/stickd_\w+/g) ?? [];

function ruleTest(rule: Rule, isFiring: boolean) {
  const { series, labels, summary } = ALERT_CASES[rule.alert];
  const all = { job: "stickd", instance: "s1", ...labels };
  const pairs = Object.entries(all).map(([name, value]) => `${name}="${value}"`);
  const alert = {
    exp_labels: { ...(rule.expr.startsWith("absent") ? { job: "stickd" } : all), ...rule.labels },
    exp_annotations: { ...rule.annotations, summary },
  };
  return {
    interval: "1m",
    input_series: Object.entries(series).map(([key, values]) => {
      const [name, ...own] = key.split(" ");
      return { series: `${name}{${[...pairs, ...own]}}`, values: values[Number(isFiring)] };
    }),
    alert_rule_test: [
      { eval_time: "20m", alertname: rule.alert, exp_alerts: isFiring ? [alert] : [] },
    ],
  };
}

/** A sidecar with Redis, another site, a node, and one of each fault that makes a series appear. */
async function busySidecar(scope: Scope) {
  const args = ["--redis", (await RedisServer.start(scope)).url];
  const [stickd] = await Promise.all(
    ["stickd", "s2"].map((name) => startSidecar(scope, { name, args })),
  );
  const prometheus = await Prometheus.start(scope, stickd.ports.http);
  const tables = ["/hits.local", "/hits.clust", "/plain"].map((name) =>
    table(name, "ip", 4, "gpc0"),
  );
  const call = (options = {}) =>
    ScriptedPeer.connect(scope, stickd.ports.peer, { tables, ...options });
  const node = await call();
  await node.send("/plain", 1, (entry) => (entry.values[0] = 1));
  await node.allAcked();
  const odd = await call({ name: "lb2", tables: [table("/plain", "ipv6", 16, "gpc0")] });
  await scope.waitFor(async () => (await stickd.get("/metrics")).body.includes("KEY_MISMATCH"));
  odd.sendRaw(Buffer.from([255, 0]));
  await expect(call({ called: "other" })).rejects.toThrow();
  let count = 0;
  return {
    instance: `${HOST}:${stickd.ports.http}`,
    async query(query: string) {
      await node.send("/hits.local", 1, (entry) => (entry.values[0] = ++count));
      return prometheus.query(query);
    },
  };
}

test.concurrent("each alert fires when it should, and only then", async ({ scope }) => {
  expect(RULES.map(({ alert }) => alert)).toEqual(Object.keys(ALERT_CASES));
  const file = join(await scope.tempDir(), "tests.yml");
  const tests = RULES.flatMap((rule) => [ruleTest(rule, false), ruleTest(rule, true)]);
  await writeFile(
    file,
    JSON.stringify({ rule_files: [deployPath("prometheus/alerts.yml")], tests }),
  );
  const promtool = await findProgram("promtool", "prometheus");
  expect(await run(promtool, "test", "rules", file)).toContain("SUCCESS");
});

test.concurrent("the dashboard and the alerts ask for what stickd exports", async ({ scope }) => {
  const { instance, query } = await busySidecar(scope);
  /** Waits until there are series, each with a number and all these labels. */
  const answers = (expr: string, names: string[]) =>
    scope.waitFor(
      async () => ({ expr, names, series: await query(expr) }),
      ({ series }) =>
        series.length > 0 &&
        series.every(
          ({ labels, value }) => Number.isFinite(value) && names.every((name) => name in labels),
        ),
      40_000,
    );

  const [, metric, label] = /^label_values\((\w+), (\w+)\)$/.exec(
    DASHBOARD.templating.list[1].query,
  )!;
  expect((await answers(metric, [label])).series[0].labels[label]).toBe(instance);

  const targets = (DASHBOARD.panels as Panel[]).flatMap(({ targets = [] }) => targets);
  expect(targets).not.toEqual([]);
  for (const { expr, legendFormat = "" } of targets) {
    const filled = expr.replaceAll("$instance", instance).replaceAll("$__rate_interval", "1m");
    // Without its fallback, which would hide a query that finds nothing.
    await answers(filled.replace(" or vector(0)", ""), legendFormat.match(/(?<=\{\{)\w+/g) ?? []);
    await answers(filled, []);
  }
  for (const { alert, expr } of RULES) {
    for (const name of metricsIn(expr))
      await answers(name, Object.keys(ALERT_CASES[alert].labels ?? {}));
  }
});
