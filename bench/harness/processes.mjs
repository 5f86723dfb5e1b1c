// The programs that a trial starts, and what they cost according to /proc.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, readFileSync, readdirSync } from "node:fs";
import { connect, createServer } from "node:net";
import { basename } from "node:path";
import { until } from "./timing.mjs";

const started = [];

/** Starts a program with its output in a log. If it ends before `stop`, the trial fails. */
export function launch(program, args, env = {}) {
  const log = `${process.env.BENCH_SCRATCH}/${started.length}-${basename(program)}.log`;
  const file = openSync(log, "w");
  // The caller's own settings could point a daemon at other servers.
  const inherited = Object.entries(process.env).filter(([name]) => !/^(BATON_|CELERY_|RUST_LOG$)/.test(name));
  const options = { cwd: process.env.BENCH_SCRATCH, env: { ...Object.fromEntries(inherited), ...env } };
  const child = spawn(program, args, { ...options, stdio: ["ignore", file, file] });
  closeSync(file);
  started.push({ child, log });
  child.on("exit", (code, signal) => {
    if (!child.killed) throw new Error(`${basename(program)} ended with ${signal ?? code}`);
  });
  return {
    pid: child.pid,
    stop() {
      child.kill("SIGTERM");
      return once(child, "exit");
    },
  };
}

/** The ends of the logs of the first programs and of any that failed, for an error message. */
export function logTails() {
  const telling = started.filter(({ child }, index) => index < 2 || child.exitCode).slice(0, 4);
  return telling.map(({ log }) => `\n--- ${basename(log)}\n${readFileSync(log, "utf8").slice(-1500)}`).join("");
}

export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

export const listening = (port) =>
  until(`a server on port ${port}`, () => {
    const socket = connect(port, "127.0.0.1");
    return once(socket, "connect").then(() => socket.destroy(), () => false);
  });

/** The fields of a process's `stat` that follow its name; none if it has ended. */
function stat(pid) {
  try {
    const text = readFileSync(`/proc/${pid}/stat`, "utf8");
    return text.slice(text.lastIndexOf(")") + 2).split(" ");
  } catch {
    return undefined;
  }
}

const everyProcess = () => readdirSync("/proc").flatMap((pid) => (/^\d+$/.test(pid) ? [{ pid, fields: stat(pid) }] : []));

export const childrenOf = (parent) =>
  everyProcess().flatMap(({ pid, fields }) => (fields?.[1] === String(parent) ? [pid] : []));

export const nameOf = (pid) => readFileSync(`/proc/${pid}/comm`, "utf8").trim();

let ticksPerSecond;

/** The CPU seconds so far of these processes, with their children, live or ended. */
export function cpuSeconds(pids) {
  ticksPerSecond ??= Number(execFileSync("getconf", ["CLK_TCK"], { encoding: "utf8" }));
  const roots = new Set(pids.map(String));
  const theirs = everyProcess().filter(({ pid, fields }) => fields && (roots.has(pid) || roots.has(fields[1])));
  return theirs.flatMap(({ fields }) => fields.slice(11, 15)).reduce((sum, ticks) => sum + Number(ticks), 0) / ticksPerSecond;
}

/** Resident megabytes: `VmRSS` now, or `VmHWM` for the most so far. */
export function megabytes(pid, field = "VmRSS") {
  const kibibytes = readFileSync(`/proc/${pid}/status`, "utf8").match(new RegExp(`${field}:\\s*(\\d+)`))[1];
  return (kibibytes * 1024) / 1e6;
}
