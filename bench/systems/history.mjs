// A database as it is after days of use: finished tasks, failures among them, schedules, a fan-out and charts.
import { createDatabase, withPostgres } from "../harness/servers.mjs";
import { until } from "../harness/timing.mjs";
import { APP, taskOf } from "./baton.mjs";
import { startBaton, stopBaton } from "./daemons.mjs";
import { fill } from "./table.mjs";

const DAY = 86_400_000;
/** The failures are spread over so many places in the table. */
const PLACES = 100;
const SCHEDULES = 200;
/** Each range of the charts: the seconds that a point covers, and how many points it has. */
const RANGES = "(60, 60), (900, 96), (7200, 84)";

const order = { order: "ORDER", customer: "ada@example.com" };
const owned = { group: "shop", user_id: "ada", type: "mail" };
const FAILING = [
  taskOf("fail", { ...order, message: "the card was declined" }, owned),
  taskOf("sleep", { ...order, seconds: "many" }, owned),
  taskOf("sleep", { seconds: 60 }, { ...owned, max_exec_timeout: "1s" }),
];

/** The ids of the tasks that are copied. */
async function makeModels(baton, fanOut) {
  const post = async (task) => (await baton.http.post("/v1/tasks", task)).id;
  await baton.http.call("PUT", "/v1/types/mail", "{}");
  const failed = await Promise.all(FAILING.map(post));
  const cron = await post(taskOf("echo", order, { cron: "0 0 29 2 *" }));
  const plain = (await baton.finish(taskOf("echo", order))).id;
  const mail = (await baton.finish(taskOf("echo", order, { ...owned, id: "mail" }))).id;
  const items = Array.from({ length: fanOut }, (_, index) => index);
  await baton.finish(taskOf("_MAP_", { items, commands: [{ method: "echo" }] }, { id: "fan-out" }));
  await until("the tasks to fail", async () => (await baton.http.get("/v1/stats")).tasks.FAILED === FAILING.length);
  return { failed, cron, plain, mail };
}

/** Gives every application, and all of them together, each point of each chart. */
const fillCharts = (sql) =>
  sql.query(`INSERT INTO baton_activity
    SELECT period, app_name, (extract(epoch FROM now())::bigint / period - back) * period * 1000, method, 0, 99, 1, 100, 500, 100, 900
    FROM (VALUES ${RANGES}) ranges(period, points), generate_series(0, points - 1) back,
      (SELECT DISTINCT app_name FROM tasks UNION SELECT chr(31)) apps, unnest(ARRAY['echo', chr(31)]) method
    WHERE app_name <> chr(31) OR method = chr(31);
    ANALYZE baton_activity`);

/** Task `n` has "order-n." in its params. One in a hundred has failed, or `size.failed` in all, and the tasks go to `apps` applications in turn. */
export async function makeHistory(name, apps, size) {
  const baton = await startBaton(size, { database: await createDatabase(name) });
  const { failed, cron, plain, mail } = await makeModels(baton, size.fan_out);
  await stopBaton(baton);

  const made = `${Date.now() - 7 * DAY} + n * ${6 * DAY} / ${size.rows}`;
  const numbered = (text) => `replace(${text}, 'ORDER', 'order-' || n || '.')`;
  const vary = {
    app_name: () => `CASE n % ${apps} WHEN 0 THEN '${APP}' ELSE 'app' || n % ${apps} END`,
    commands: numbered,
    result: numbered,
    state: (text) => `overlay(${text} PLACING (${made})::text FROM strpos(${text}, '"made":') + 7 FOR 13)`,
  };
  const each = Math.ceil(size.rows / PLACES);
  // One, two and three sixths, so that they have a rank.
  const failures = failed.map((id, index) => ({ id, count: Math.ceil(((size.failed ?? size.rows / 100) * (index + 1)) / 6 / PLACES) }));
  const mails = Math.ceil(each / 10);
  const stretch = [
    { id: plain, count: each - mails - failures.reduce((sum, { count }) => sum + count, 0) },
    { id: mail, count: mails },
    ...failures,
  ];
  const models = [...Array(PLACES).fill(stretch).flat(), { id: cron, count: SCHEDULES }];
  await fill(name, models.map((model) => ({ ...model, vary })), Object.keys(baton.before));
  await withPostgres(name, fillCharts);
}
