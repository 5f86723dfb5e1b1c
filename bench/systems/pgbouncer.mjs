// PgBouncer in transaction mode, in front of one database.
import { chmodSync, mkdtempSync, writeFileSync } from "node:fs";
import { freePort, launch, listening } from "../harness/processes.mjs";
import { databaseUrl } from "../harness/servers.mjs";

/** Gives the URL that leads through it. */
export async function startPgBouncer(database) {
  const [port, url] = [await freePort(), new URL(databaseUrl(database))];
  const directory = mkdtempSync(`${process.env.BENCH_DIR}/pgbouncer`);
  chmodSync(directory, 0o755);
  const lines = [
    "[databases]",
    `${database} = host=127.0.0.1 port=${url.port} user=${url.username}`,
    "[pgbouncer]",
    `listen_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\nauth_type = any\npool_mode = transaction`,
    // It refuses to run as root.
    process.getuid() ? "" : "user = nobody",
  ];
  writeFileSync(`${directory}/pgbouncer.ini`, lines.join("\n"));
  launch("pgbouncer", [`${directory}/pgbouncer.ini`]);
  await listening(port);
  url.port = port;
  return url.href;
}
