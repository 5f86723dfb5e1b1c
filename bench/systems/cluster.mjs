// A Redis Cluster of three primaries, with no persistence, that lasts for a trial.
import { freePort, launch, listening } from "../harness/processes.mjs";
import { withRedis } from "../harness/servers.mjs";
import { repeat, until } from "../harness/timing.mjs";

const NODES = 3;
const SLOTS = 16_384;

async function startNode(index) {
  const [port, bus] = [await freePort(), await freePort()];
  const settings = { bind: "127.0.0.1", port, save: "", "cluster-enabled": "yes", "cluster-port": bus, "cluster-config-file": `${port}.conf` };
  const { pid } = launch("redis-server", Object.entries(settings).flatMap(([name, value]) => [`--${name}`, String(value)]));
  await listening(port);
  const [url, edge] = [`redis://127.0.0.1:${port}`, (place) => Math.floor((place * SLOTS) / NODES)];
  const cluster = (...args) => withRedis(url, (redis) => redis.call("CLUSTER", ...args));
  await cluster("ADDSLOTSRANGE", edge(index), edge(index + 1) - 1);
  return { pid, port, bus, url, cluster };
}

/** The daemons that start after it use it. Gives the ids of its processes. */
export async function startCluster() {
  const nodes = await repeat(NODES, startNode);
  for (const node of nodes) for (const { port, bus } of nodes) await node.cluster("MEET", "127.0.0.1", port, bus);
  for (const node of nodes) await until("the cluster", async () => (await node.cluster("INFO")).includes("cluster_state:ok"));
  Object.assign(process.env, { BENCH_REDIS: nodes[0].url, BENCH_CLUSTER: "1" });
  return nodes.map(({ pid }) => pid);
}
