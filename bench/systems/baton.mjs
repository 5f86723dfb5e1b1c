// Baton as a system for the workloads: tasks go in by the HTTP API, and results are checked in SQL.
import assert from "node:assert/strict";
import { withPostgres } from "../harness/servers.mjs";
import { untilCount } from "../harness/timing.mjs";

export const APP = "bench";

/** A task of one stage, as an object. */
export const taskOf = (method, params, more = {}) => ({ app_name: APP, commands: [{ method, params }], ...more });

export class Baton {
  submitted = 0;
  /** Replies to submissions, left unread until the timing is over: the first task's number, and the body. */
  #receipts = [];
  #verified = 0;
  #later;

  /** `before` is the count of tasks in each status at its start. Each stage passes on the one before's result. */
  constructor({ http, database, before, stages = 1, method = "echo", apps = [APP] }) {
    Object.assign(this, { http, database, before, stages, method, apps });
    const stage = (_, index) => `,{"method":"${method}","params":{"n":"[${index}.n]"}}`;
    this.#later = Array.from({ length: stages - 1 }, stage).join("");
  }

  #task(n, fields = "") {
    const app = this.apps[n % this.apps.length];
    return `{${fields}"app_name":"${app}","commands":[{"method":"${this.method}","params":{"n":${n}}}${this.#later}]}`;
  }

  async submit(first, count) {
    const body = `[${Array.from({ length: count }, (_, index) => this.#task(first + index))}]`;
    this.#receipts.push([first, await this.http.call("POST", "/v1/tasks", body)]);
  }

  /** For tasks that were submitted in another way. `body` is as the API's reply would be. */
  acknowledged(first, body) {
    this.#receipts.push([first, body]);
  }

  async add(n) {
    this.#receipts.push([n, await this.http.call("POST", "/v1/tasks", this.#task(n))]);
  }

  /** `fields` is JSON text to put first in the task, with a comma after it. */
  async roundTrip(n, fields) {
    const body = await this.http.call("POST", "/v1/tasks?wait=30s", this.#task(n, fields));
    const task = JSON.parse(body);
    assert.equal(task.result.at(-1)?.n, n, `after its wait a task is ${task.status}, without its result`);
    this.#receipts.push([n, body]);
  }

  async counts() {
    const { tasks } = await this.http.get("/v1/stats");
    assert.equal(tasks.FAILED, this.before.FAILED, "a task has failed");
    return tasks;
  }

  completed(total) {
    return untilCount("finished tasks", total, async () => (await this.counts()).FINISHED - this.before.FINISHED);
  }

  async verify(total) {
    const expected = this.#receipts.splice(0).flatMap(([first, body]) => {
      const { id, ids = [id] } = JSON.parse(body);
      return ids.map((id, index) => ({ id, result: Array(this.stages).fill({ n: first + index }) }));
    });
    assert.equal(new Set(expected.map(({ id }) => id)).size, total - this.#verified, "tasks acknowledged");
    assert.equal(await this.countRight(expected), expected.length, "tasks stored as FINISHED with the right result");
    this.#verified = total;
  }

  /** With no PostgreSQL, it reads the stored tasks through the API. */
  async countRight(expected) {
    const results = expected.map(({ result }) => JSON.stringify(result));
    if (this.database) {
      const query = `SELECT count(*)::int AS count FROM unnest($1::text[], $2::text[]) AS e(id, result)
        WHERE (SELECT status = 'FINISHED' AND exit_code = 0 AND t.result = e.result FROM tasks t WHERE t.id = e.id)`;
      const ids = expected.map(({ id }) => id);
      return withPostgres(this.database, async (sql) => (await sql.query(query, [ids, results])).rows[0].count);
    }
    const stored = new Map();
    for (let cursor = ""; cursor !== undefined;) {
      const { tasks, next } = await this.http.get(`/v1/tasks?status=FINISHED&limit=1000${cursor}`);
      for (const task of tasks) stored.set(task.id, JSON.stringify(task.result));
      cursor = next ? `&cursor=${next}` : undefined;
    }
    return expected.filter(({ id }, index) => stored.get(id) === results[index]).length;
  }

  /** Submits `count` tasks made by `make(index)`, which the workloads neither count nor check. */
  async load(count, make) {
    for (let first = 0; first < count; first += 1000) {
      const tasks = Array.from({ length: Math.min(1000, count - first) }, (_, index) => make(first + index));
      await this.http.call("POST", "/v1/tasks", JSON.stringify(tasks));
    }
  }

  /** Submits a task of any shape, and gives it once it has finished. */
  async finish(task) {
    const ended = await this.http.post("/v1/tasks?wait=300s", task);
    assert.equal(ended.status, "FINISHED", `a task is ${ended.status}: ${JSON.stringify(ended.error)}`);
    return ended;
  }
}
