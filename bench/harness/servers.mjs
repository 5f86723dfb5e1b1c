// The servers that bench/run has started, and the packages that it has installed.
import { statfsSync } from "node:fs";
import { createRequire } from "node:module";

export const installed = (name) => createRequire(`${process.env.BENCH_CACHE}/package.json`)(name);

export const databaseUrl = (name) => process.env.BENCH_POSTGRES.replace(/[^/]*$/, name);

export async function connectPostgres(name) {
  const client = new (installed("pg").Client)(databaseUrl(name));
  await client.connect();
  return client;
}

export async function withPostgres(name, work) {
  const client = await connectPostgres(name);
  return work(client).finally(() => client.end());
}

export async function withRedis(url, work) {
  const client = new (installed("ioredis").Redis)(url);
  return work(client).finally(() => client.disconnect());
}

/** Makes a trial run on the Redis that syncs every write. A trial has its own process. */
export const withFsync = (trial) => (size) => {
  process.env.BENCH_REDIS = process.env.BENCH_REDIS_FSYNC;
  return trial(size);
};

/** One named `fresh...` lasts for the trial, and one named `kept...` for the suite. */
export async function createDatabase(name = "fresh") {
  await withPostgres("postgres", (sql) => sql.query(`CREATE DATABASE ${name}`));
  return name;
}

/** Empties Redis and drops the databases that start with `prefix`. No trial pays for an earlier one's writes. */
export async function cleanServers(prefix) {
  for (const url of [process.env.BENCH_REDIS, process.env.BENCH_REDIS_FSYNC]) {
    await withRedis(url, (redis) => redis.flushall("SYNC"));
  }
  await withPostgres("postgres", async (sql) => {
    const { rows } = await sql.query("SELECT datname FROM pg_database WHERE datname ~ $1", [`^${prefix}`]);
    for (const { datname } of rows) await sql.query(`DROP DATABASE ${datname} WITH (FORCE)`);
    await sql.query("CHECKPOINT");
  });
}

/** A full disk would stop PostgreSQL, and with it every later suite. */
export function needDisk(bytes) {
  const { bavail, bsize } = statfsSync(process.env.BENCH_DIR);
  const [need, have] = [bytes + 2e9, bavail * bsize].map((amount) => (amount / 1e9).toFixed(1));
  if (Number(have) < Number(need)) throw new Error(`it needs ${need} GB of disk, and TMPDIR has ${have}`);
}
