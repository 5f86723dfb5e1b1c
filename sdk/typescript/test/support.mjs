// Real programs for the tests. `tests/run` gives their directory in BATON_PROGRAMS, and a server in BATON_TEST_POSTGRES_URL.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { after } from "node:test";

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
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
