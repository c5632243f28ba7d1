// A real Prometheus that scrapes one stickd, and promtool's opinion of a scrape.
import { execFile } from "node:child_process";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import { spawnChild } from "./child.js";
import { findProgram } from "./find-program.js";
import { httpGet } from "./http.js";
import { freePort, HOST } from "./ports.js";
import { GiveUp, type Scope } from "./scope.js";

export interface Series {
  labels: Record<string, string>;
  value: number;
}

/** Rejects with promtool's complaints, if it has any. */
export async function checkMetrics(text: string): Promise<void> {
  const promtool = await findProgram("promtool", "prometheus");
  const checking = promisify(execFile)(promtool, ["check", "metrics"]);
  checking.child.stdin?.end(text);
  await checking;
}

export class Prometheus {
  private constructor(private readonly port: number) {}

  /** Resolves once it answers queries. Its first scrape comes about 5 s later. */
  static async start(scope: Scope, targetPort: number): Promise<Prometheus> {
    const [program, dir, port] = [
      await findProgram("prometheus"),
      await scope.tempDir(),
      await freePort(),
    ];
    const config = {
      global: { scrape_interval: "1s" },
      scrape_configs: [
        { job_name: "stickd", static_configs: [{ targets: [`${HOST}:${targetPort}`] }] },
      ],
    };
    await writeFile(join(dir, "prometheus.yml"), JSON.stringify(config));
    const args = [
      `--config.file=${join(dir, "prometheus.yml")}`,
      `--storage.tsdb.path=${join(dir, "data")}`,
      `--web.listen-address=${HOST}:${port}`,
    ];
    let output = "";
    scope.addLog("prometheus", () => output);
    const child = spawnChild(program, args, (text) => (output += text));
    scope.defer(() => child.kill());
    await scope.waitFor(async () => {
      if (!child.alive) throw new GiveUp(`prometheus exited with ${await child.exited}`);
      return (await httpGet(port, { path: "/-/ready" })).status;
    }, 200);
    return new Prometheus(port);
  }

  async query(query: string): Promise<Series[]> {
    const path = `/api/v1/query?${new URLSearchParams({ query }).toString()}`;
    const { status, body } = await httpGet(this.port, { path });
    if (status !== 200) throw new GiveUp(`${query}: ${body}`);
    const result: { metric: Series["labels"]; value: [number, string] }[] =
      JSON.parse(body).data.result;
    return result.map(({ metric, value }) => ({ labels: metric, value: Number(value[1]) }));
  }
}
