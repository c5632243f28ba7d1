// Runs a server through Testcontainers, on the host's network so that it is addressed like a process.
// Testcontainers is slow to load, so it is imported only when a container is wanted.
import { execFile } from "node:child_process";
import { promisify } from "node:util";
import type { Running } from "./child.js";

export async function dockerRuns(): Promise<boolean> {
  if (process.env.DOCKER_HOST) return true;
  return promisify(execFile)("docker", ["version"], { timeout: 10_000 }).then(
    () => true,
    () => false,
  );
}

/** Pulls the image unless the engine has it. */
export async function ensureImage(image: string): Promise<void> {
  const { getContainerRuntimeClient, ImageName } = await import("testcontainers");
  await (await getContainerRuntimeClient()).image.pull(ImageName.fromString(image));
}

/** `dir` is visible inside the container under the same path. */
export async function startContainer(
  image: string,
  command: string[],
  dir: string,
  onOutput: (text: string) => void,
): Promise<Running> {
  const { GenericContainer, Wait } = await import("testcontainers");
  let alive = true;
  const container = await new GenericContainer(image)
    .withEntrypoint(command)
    .withNetworkMode("host")
    .withUser(`${process.getuid?.() ?? 0}`)
    .withBindMounts([{ source: dir, target: dir }])
    .withLogConsumer((stream) => {
      stream.on("data", (text) => onOutput(String(text))).on("end", () => (alive = false));
    })
    // No wait: the caller checks readiness, in the same way as for a process.
    .withWaitStrategy(Wait.forAll([]))
    .start();
  return {
    get alive() {
      return alive;
    },
    async kill() {
      await container.stop({ timeout: 0 });
      alive = false;
    },
  };
}
