/** Runs SQL in the open transaction of each library that people reach PostgreSQL with. */

/** A client of `pg`, or a transaction of postgres.js, pg-promise, Drizzle, Kysely, Knex, Sequelize, TypeORM or Prisma. */
export type Connection = object;

/** The SQL has one parameter, `$1`. It gives the rows. */
export type Query = (sql: string, value: string) => Promise<unknown[]>;

// biome-ignore lint/suspicious/noExplicitAny: none of these libraries is a dependency, so their types are not at hand
type Loose = any;

function refuse(what: string, instead: string): never {
  throw new TypeError(`\`connection\` is ${what}, and would commit outside your transaction; give ${instead}`);
}

/** A library is known by its shape, since a bundler may have renamed its classes. */
export function queryOn(connection: Connection): Query {
  const it: Loose = connection;
  const has = (method: string) => typeof it?.[method] === "function";
  if (has("$queryRawUnsafe")) {
    if (has("$connect")) refuse("Prisma's client", "the `tx` of `prisma.$transaction(async (tx) => ...)`");
    return (sql, value) => it.$queryRawUnsafe(sql, value);
  }
  if (has("unsafe")) {
    if (!has("savepoint") && !has("release"))
      refuse("the pool of postgres.js", "the `sql` of `sql.begin(async (sql) => ...)`");
    return (sql, value) => it.unsafe(sql, [value]);
  }
  if (has("executeQuery")) {
    if (!it.isTransaction) refuse("Kysely's pool", "the `trx` of `db.transaction().execute(async (trx) => ...)`");
    return async (sql, value) => {
      const query = { kind: "RawNode", sqlFragments: [sql], parameters: [] };
      return (await it.executeQuery({ sql, parameters: [value], query, queryId: { queryId: "baton" } })).rows;
    };
  }
  if (has("raw") && it.client) {
    if (!it.isTransaction) refuse("Knex's pool", "the `trx` of `knex.transaction(async (trx) => ...)`");
    return async (sql, value) => (await it.raw(sql.replace("$1", "?"), [value])).rows;
  }
  if (has("tx") && has("any")) {
    if (it.$pool) refuse("the pool of pg-promise", "the `t` of `db.tx(async (t) => ...)`");
    return (text, value) => it.any({ text, values: [value] });
  }
  if (has("execute") && it.session?.client) {
    if (!has("rollback")) refuse("Drizzle's pool", "the `tx` of `db.transaction(async (tx) => ...)`");
    return queryOn(it.session.client);
  }
  if (it?.sequelize && has("commit")) {
    return (sql, value) => it.sequelize.query(sql, { bind: [value], transaction: it, type: "SELECT" });
  }
  if (has("getQueryInterface")) refuse("Sequelize's pool", "the `t` of `sequelize.transaction(async (t) => ...)`");
  if (it?.["@instanceof"] && !(it.queryRunner ?? it).isTransactionActive) {
    refuse("in no transaction of TypeORM", "the `manager` of `dataSource.transaction(async (manager) => ...)`");
  }
  if (!has("query")) {
    const known = "postgres.js, pg-promise, Drizzle, Kysely, Knex, Sequelize, TypeORM or Prisma";
    throw new TypeError(`\`connection\` must be a client of \`pg\`, or a transaction of ${known}`);
  }
  if ("totalCount" in it) refuse("a pool", "a client of `pg`, from `pool.connect()`");
  return async (sql, value) => {
    const result = await it.query(sql, [value]);
    return result?.rows ?? result;
  };
}
