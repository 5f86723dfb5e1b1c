// What the figures were measured on.
import { spawnSync } from "node:child_process";
import { closeSync, fdatasyncSync, openSync, readFileSync, rmSync, writeSync } from "node:fs";
import os from "node:os";
import { percentile } from "./timing.mjs";
import { withPostgres, withRedis } from "./servers.mjs";

const here = (path) => new URL(path, import.meta.url);
const output = (program, ...args) => spawnSync(program, args, { cwd: here("."), encoding: "utf8" }).stdout?.trim();

/** The time to make a small write durable, which every commit pays. */
function fsyncMillis() {
  const path = `${process.env.BENCH_DIR}/fsync`;
  const file = openSync(path, "w");
  const times = Array.from({ length: 50 }, () => {
    const began = performance.now();
    writeSync(file, Buffer.alloc(4096, 1), 0, 4096, 0);
    fdatasyncSync(file);
    return performance.now() - began;
  });
  closeSync(file);
  rmSync(path);
  return percentile(times, 0.5);
}

export async function describeMachine() {
  const peers = JSON.parse(readFileSync(here("../systems/peers.json"), "utf8")).dependencies;
  const pinned = readFileSync(here("../python/requirements.txt"), "utf8");
  const postgres = await withPostgres("postgres", (sql) => sql.query("SHOW server_version"));
  const redis = await withRedis(process.env.BENCH_REDIS, (client) => client.info("server"));
  return {
    cpu: os.cpus()[0]?.model,
    cores: os.availableParallelism(),
    memory_gb: Math.round(os.totalmem() / 2 ** 30),
    system: `${os.type()} ${os.release().match(/^\d+\.\d+/)?.[0]} ${os.machine()}`,
    filesystem: output("df", "--output=fstype", process.env.BENCH_DIR)?.split("\n").at(-1),
    fsync_ms: fsyncMillis(),
    commit: output("git", "describe", "--always", "--dirty"),
    versions: {
      PostgreSQL: postgres.rows[0].server_version.split(" ")[0],
      Redis: redis.match(/redis_version:(\S+)/)[1],
      "Node.js": process.versions.node,
      BullMQ: peers.bullmq,
      "Graphile Worker": peers["graphile-worker"],
      "pg-boss": peers["pg-boss"],
      Celery: pinned.match(/^celery.*==(\S+)/m)[1],
      DBOS: pinned.match(/^dbos==(\S+)/m)[1],
      Dramatiq: pinned.match(/^dramatiq.*==(\S+)/m)[1],
      taskiq: pinned.match(/^taskiq==(\S+)/m)[1],
    },
  };
}
