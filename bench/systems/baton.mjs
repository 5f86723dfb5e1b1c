// Baton as a system for the workloads: tasks go in by the HTTP API, and results are checked in SQL.
import assert from "node:assert/strict";
import { withPostgres } from "../harness/servers.mjs";
import { sleep, until, untilCount } from "../harness/timing.mjs";

export const APP = "bench";

/** A task of one stage, as an object. */
export const taskOf = (method, params, more = {}) => ({ app_name: APP, commands: [{ method, params }], ...more });

export class Baton {
  submitted = 0;
  /** Replies to submissions, left unread until the timing is over: the first task's number, and the body. */
  #receipts = [];
  #verified = 0;
  #later;
  #order;

  /**
   * `before` is the count of tasks in each status at its start. Each stage passes on the one before's result. An `order`
   * goes in the params, and so also in the result of `echo`.
   */
  constructor({ http, database, before, stages = 1, method = "echo", apps = [APP], order }) {
    Object.assign(this, { http, database, before, stages, method, apps });
    this.#order = order ? `,"order":${JSON.stringify(order)}` : "";
    const stage = (_, index) => `,{"method":"${method}","params":{"n":"[${index}.n]"}}`;
    this.#later = Array.from({ length: stages - 1 }, stage).join("");
  }

  #task(n, fields = "") {
    const app = this.apps[n % this.apps.length];
    return `{${fields}"app_name":"${app}","commands":[{"method":"${this.method}","params":{"n":${n}${this.#order}}}${this.#later}]}`;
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

  /** Those that have been submitted and have not ended. It holds even while finished ones are being deleted. */
  async unfinished() {
    const { IDLE, QUEUED, EXECUTED } = await this.counts();
    return IDLE + QUEUED + EXECUTED;
  }

  completed(total) {
    return untilCount("finished tasks", total, async () => (await this.counts()).FINISHED - this.before.FINISHED);
  }

  #echoed() {
    return this.method === "echo" ? this.#order : "";
  }

  /** The tasks that have been acknowledged since the last call, each with its right result; `+` stands for what is echoed. */
  #takeExpected() {
    const result = (n) => `[{"n":${n}+}${`,{"n":${n}}`.repeat(this.stages - 1)}]`;
    return this.#receipts.splice(0).flatMap(([first, body]) => {
      const { id, ids = [id] } = JSON.parse(body);
      return ids.map((id, index) => ({ id, result: result(first + index) }));
    });
  }

  /** Checks tasks while others are still coming, and before a short retention has deleted them. Gives how many. */
  async verifySoon() {
    const expected = this.#takeExpected();
    await sleep(1000);
    await until("the right results", async () => (await this.countRight(expected)) === expected.length);
    return expected.length;
  }

  async verify(total) {
    const expected = this.#takeExpected();
    assert.equal(new Set(expected.map(({ id }) => id)).size, total - this.#verified, "tasks acknowledged");
    assert.equal(await this.countRight(expected), expected.length, "tasks stored as FINISHED with the right result");
    this.#verified = total;
  }

  /** With no PostgreSQL, it reads the stored tasks through the API. */
  async countRight(expected) {
    if (this.database) {
      // The order is sent once, since this may run while tasks are being timed.
      const query = `SELECT count(*)::int AS count FROM unnest($1::text[], $2::text[]) AS e(id, result)
        WHERE (SELECT status = 'FINISHED' AND exit_code = 0 AND t.result = replace(e.result, '+', $3) FROM tasks t WHERE t.id = e.id)`;
      const values = [expected.map(({ id }) => id), expected.map(({ result }) => result), this.#echoed()];
      return withPostgres(this.database, async (sql) => (await sql.query(query, values)).rows[0].count);
    }
    const stored = new Map();
    for (let cursor = ""; cursor !== undefined;) {
      const { tasks, next } = await this.http.get(`/v1/tasks?status=FINISHED&limit=1000${cursor}`);
      for (const task of tasks) stored.set(task.id, JSON.stringify(task.result));
      cursor = next ? `&cursor=${next}` : undefined;
    }
    return expected.filter(({ id, result }) => stored.get(id) === result.replace("+", this.#echoed())).length;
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
