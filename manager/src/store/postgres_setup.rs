//! Makes a PostgreSQL session behave as Baton needs, whatever the defaults of its server, database and role.

use std::time::Duration;

use sqlx::{ConnectOptions, Connection, PgConnection, Row, postgres::PgConnectOptions};

use super::{Result, StoreError};

/// Every query is written for an index. Left to itself, the planner would keep a plan that it made for an empty
/// table, and scan once the table had grown.
const PLANNER: &str = "
    SET {scope} enable_seqscan = off; SET {scope} enable_bitmapscan = off; SET {scope} enable_hashjoin = off;
    SET {scope} enable_mergejoin = off; SET {scope} enable_indexscan = on; SET {scope} enable_nestloop = on;
    SET {scope} jit = off; SET {scope} max_parallel_workers_per_gather = 0;
    SET {scope} plan_cache_mode = force_generic_plan;";

/// A commit is durable even where the server's default is not.
const TRANSACTIONS: &str = "
    SET {scope} standard_conforming_strings = on;
    SET {scope} lock_timeout = '5s'; SET {scope} idle_in_transaction_session_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', {local}) WHERE current_setting('synchronous_commit') = 'off';";

/// A stricter isolation would fail statements that only need to wait. The time limits that are meant for an
/// application's requests would fail a migration or a large commit at every try, so only those in the URL are kept.
const OF_A_SESSION: &str = "
    SET default_transaction_isolation = 'read committed';
    SELECT set_config(name, '0', false) FROM pg_settings
    WHERE name IN ('statement_timeout', 'transaction_timeout', 'idle_session_timeout') AND source <> 'client';";

/// The same limits. `pg_settings` is too slow to read for each query.
const OF_A_TRANSACTION: &str = "
    SET LOCAL statement_timeout = 0;
    SELECT set_config('transaction_timeout', '0', true) WHERE current_setting('transaction_timeout', true) <> '0';";

/// Such a database stores any bytes, and would fail a whole query for one that is not UTF-8. This way the bytes
/// arrive, and only their value is unreadable.
const ENCODING: &str = "SELECT set_config('client_encoding', 'SQL_ASCII', {local}) WHERE current_setting('server_encoding') = 'SQL_ASCII';";

/// Puts the schema that has Baton's tables first, so that one which was added to the path later cannot hide them.
const FIND_SCHEMA: &str = "
    SELECT set_config('search_path', quote_ident(name) || ', ' || current_setting('search_path'), {local}) FROM (
        SELECT name FROM unnest(current_schemas(false)) WITH ORDINALITY AS path(name, place)
        WHERE to_regclass(quote_ident(name) || '.baton_migrations') IS NOT NULL ORDER BY place LIMIT 1
    ) found;";

/// What each new connection runs; or, where sessions are shared, each transaction. `schema` is quoted.
pub fn settings(schema: Option<&str>, is_shared: bool) -> String {
    let (scope, own) = if is_shared { ("LOCAL", OF_A_TRANSACTION) } else { ("SESSION", OF_A_SESSION) };
    let find_schema = if schema.is_some() { "" } else { FIND_SCHEMA };
    let all = [own, TRANSACTIONS, find_schema, PLANNER, ENCODING].concat();
    let all = all.replace("{scope}", scope).replace("{local}", &is_shared.to_string());
    all + &schema.map(|schema| format!("SET {scope} search_path = {schema};")).unwrap_or_default()
}

/// Whether a pooler shares sessions among its clients, as in PgBouncer's transaction mode. It sets and prepares nothing.
pub async fn has_shared_sessions(options: &PgConnectOptions, patience: Duration) -> Result<bool> {
    let ask = async {
        let mut clients = [options.connect().await?, options.connect().await?];
        let mut seen = [Vec::new(), Vec::new()];
        // In an order that shows both a pooler that reuses its last session, and one that takes them in turn.
        for client in [0, 0, 1, 1, 0, 1, 0, 0, 1] {
            seen[client].push(server_process(&mut clients[client]).await?);
        }
        for client in clients {
            let _ = client.close().await;
        }
        Ok::<_, sqlx::Error>(seen)
    };
    let no_answer = |_| StoreError::Unavailable("no answer in time".to_owned());
    let mut seen = tokio::time::timeout(patience, ask).await.map_err(no_answer)??;
    seen.iter_mut().for_each(Vec::dedup);
    Ok(!matches!((&seen[0][..], &seen[1][..]), ([first], [second]) if first != second))
}

pub const SHARED_SESSIONS: &str = "a pooler has begun to share PostgreSQL's sessions among clients; \
    start the manager again, with `shared_sessions: true` in DatabaseService";

async fn server_process(connection: &mut PgConnection) -> sqlx::Result<i32> {
    sqlx::Executor::fetch_one(connection, sqlx::raw_sql("SELECT pg_backend_pid()")).await?.try_get(0)
}
