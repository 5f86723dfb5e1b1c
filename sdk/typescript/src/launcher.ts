#!/usr/bin/env node
/** The `baton` command, unless the platform's package has taken that name. It runs the program, or says what to install. */
import { spawn } from "node:child_process";
import { closeSync, openSync, readSync } from "node:fs";
import { constants } from "node:os";
import { delimiter, join } from "node:path";
import { isatty } from "node:tty";
import { refuseWindows } from "./worker/platform.js";

const PACKAGE = `baton-program-${process.platform}-${process.arch}`;

function fromPackage(): string | undefined {
  try {
    return require.resolve(`${PACKAGE}/bin/baton`, { paths: [__dirname, process.cwd()] });
  } catch {
    return undefined;
  }
}

/** A script may be this one, or lead back to it. */
function isProgram(path: string): boolean {
  try {
    const [file, start] = [openSync(path, "r"), Buffer.alloc(2)];
    readSync(file, start);
    closeSync(file);
    return start.toString() !== "#!";
  } catch {
    return false;
  }
}

function become(program: string, args: string[]): void {
  // From Node.js 22.15, this process is replaced.
  (process as { execve?(file: string, args: string[], env: object): never }).execve?.(
    program,
    [program, ...args],
    process.env,
  );
  const child = spawn(program, args, { stdio: "inherit" });
  for (const signal of ["SIGTERM", "SIGHUP"] as const) process.on(signal, () => child.kill(signal));
  // A terminal sends it to both, and a second one would cut the grace short.
  process.on("SIGINT", () => [0, 1, 2].some(isatty) || child.kill("SIGINT"));
  child.on("exit", (code, signal) => process.exit(code ?? 128 + constants.signals[signal ?? "SIGKILL"]));
  child.on("error", (error) => {
    console.error(`cannot start ${program}: ${error.message}`);
    process.exit(1);
  });
}

refuseWindows();
const onPath = (process.env.PATH ?? "").split(delimiter).map((directory) => join(directory, "baton"));
const program = fromPackage() ?? onPath.find(isProgram);
if (program) {
  become(program, process.argv.slice(2));
} else {
  console.error(
    `There is no \`baton\` program for ${process.platform} on ${process.arch} here: only the library is installed, ` +
      "which can enqueue tasks and test them.\n" +
      "To run tasks, install this platform's package, which `packaging/build dist` writes in Baton's repository:\n" +
      `  npm install --save-optional ./dist/${PACKAGE}-*.tgz`,
  );
  process.exitCode = 1;
}
