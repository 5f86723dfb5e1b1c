// Real programs for the tests. `tests/run` gives their directory in BATON_PROGRAMS, and a server in BATON_TEST_POSTGRES_URL.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { after } from "node:test";

let nextPort = 20_000 + (process.pid % 9_000);

/** Below the kernel's range for outgoing connections, so none of those takes it while its server is down. */
export async function freePort() {
  const port = nextPort++;
  const server = createServer().listen(port, "127.0.0.1");
  try {
    await once(server, "listening");
  } catch {
    return freePort();
  }
  await once(server.close(), "close");
  return port;
}

const directory = mkdtempSync(`${tmpdir()}/baton-node-`);
const started = [];
after(async () => {
  await Promise.all(started.map(kill));
  rmSync(directory, { recursive: true });
});

export const kill = (child) => child.kill("SIGKILL") && once(child, "exit");

/** Resolves with the process once it has said `sign`. */
export function start(sign, program, ...args) {
  const path = program.startsWith("baton") ? `${process.env.BATON_PROGRAMS}/${program}` : program;
  const child = spawn(path, args, { cwd: directory, env: { ...process.env, RUST_LOG: "info" } });
  started.push(child);
  return new Promise((resolve, reject) => {
    let log = "";
    for (const pipe of [child.stdout, child.stderr]) {
      pipe.on("data", (text) => {
        log += text;
        if (log.includes(sign)) resolve(child);
      });
    }
    child.on("error", reject).on("exit", () => reject(new Error(log)));
  });
}
