// Enqueues in a transaction of the library that it is given, which it rolls back, and in one that it commits.
import assert from "node:assert/strict";
import { Baton } from "baton-tasks";
import pg from "pg";

const url = process.env.BATON_DATABASE_URL;
const load = async (name) => (await import(name)).default;

/** Each gives the pool, and a function that calls another in a transaction. */
const libraries = {
  async pg() {
    const pool = new pg.Pool({ connectionString: url });
    const within = async (work) => {
      const client = await pool.connect();
      await client.query("BEGIN");
      await work(client).then(
        () => client.query("COMMIT"),
        () => client.query("ROLLBACK"),
      );
    };
    return [pool, within];
  },
  async postgres() {
    const sql = (await load("postgres"))(url);
    return [sql, (work) => sql.begin(work)];
  },
  async pgPromise() {
    const db = (await load("pg-promise"))()(url);
    return [db, (work) => db.tx(work)];
  },
  async drizzle() {
    const db = (await import("drizzle-orm/node-postgres")).drizzle(url);
    return [db, (work) => db.transaction(work)];
  },
  async drizzleOnPostgres() {
    const db = (await import("drizzle-orm/postgres-js")).drizzle(url);
    return [db, (work) => db.transaction(work)];
  },
  async kysely() {
    const { Kysely, PostgresDialect } = await import("kysely");
    const db = new Kysely({ dialect: new PostgresDialect({ pool: new pg.Pool({ connectionString: url }) }) });
    return [db, (work) => db.transaction().execute(work)];
  },
  async knex() {
    const db = (await load("knex"))({ client: "pg", connection: url });
    return [db, (work) => db.transaction(work)];
  },
  async sequelize() {
    const db = new (await import("sequelize")).Sequelize(url, { logging: false });
    return [db, (work) => db.transaction(work)];
  },
  async typeorm() {
    const db = await new (await import("typeorm")).DataSource({ type: "postgres", url }).initialize();
    await assert.rejects(same.enqueue({}, { connection: db.manager }), /would commit outside/);
    return [db, (work) => db.transaction(work)];
  },
};

const same = new Baton("shop").remote("same");
const [pool, within] = await libraries[process.argv[2]]();
await assert.rejects(same.enqueue({}, { connection: pool }), /would commit outside/);
for (const commits of [false, true]) {
  const [id, undo] = [crypto.randomUUID(), new Error("undo")];
  await within(async (connection) => {
    await same.enqueue({ value: "100% $1 ? :a \0 '" }, { connection, id });
    await assert.rejects(same.enqueue({ value: "other" }, { connection, id }), /already has the id/);
    console.log(id);
    if (!commits) throw undo;
  }).catch((error) => assert.equal(error, undo));
}
process.exit(0);
