//! Makes a PostgreSQL session behave as Baton needs, whatever the defaults of its server, database and role.

use std::time::Duration;

use sqlx::{ConnectOptions, Connection, PgConnection, Row, postgres::PgConnectOptions};

use super::{Result, StoreError};

/// Every query is written for an index. Left to itself, the planner would keep a plan that it made for an empty
/// table, and scan once the table had grown.
const PLANNER: &str = "
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off;
    SET enable_indexscan = on; SET enable_nestloop = on;
    SET jit = off; SET max_parallel_workers_per_gather = 0; SET plan_cache_mode = force_generic_plan;";

/// A commit is durable even where the server's default is not. A stricter isolation would fail statements that only
/// need to wait. The time limits that are meant for an application's requests would fail a migration or a large
/// commit at every try, so only those in the URL are kept.
const TRANSACTIONS: &str = "
    SET default_transaction_isolation = 'read committed'; SET standard_conforming_strings = on;
    SET lock_timeout = '5s'; SET idle_in_transaction_session_timeout = '10s';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SELECT set_config(name, '0', false) FROM pg_settings
    WHERE name IN ('statement_timeout', 'transaction_timeout', 'idle_session_timeout') AND source <> 'client';";

/// Such a database stores any bytes, and would fail a whole query for one that is not UTF-8. This way the bytes
/// arrive, and only their value is unreadable.
const ENCODING: &str =
    "SELECT set_config('client_encoding', 'SQL_ASCII', false) WHERE current_setting('server_encoding') = 'SQL_ASCII';";

/// Puts the schema that has Baton's tables first, so that one which was added to the path later cannot hide them.
const FIND_SCHEMA: &str = "
    SELECT set_config('search_path', quote_ident(name) || ', ' || current_setting('search_path'), false) FROM (
        SELECT name FROM unnest(current_schemas(false)) WITH ORDINALITY AS path(name, place)
        WHERE to_regclass(quote_ident(name) || '.baton_migrations') IS NOT NULL ORDER BY place LIMIT 1
    ) found;";

/// What each new connection runs. `schema` is quoted.
pub fn settings(schema: Option<&str>) -> String {
    let path = schema.map_or_else(|| FIND_SCHEMA.to_owned(), |schema| format!("SET search_path = {schema};"));
    [TRANSACTIONS, &path, PLANNER, ENCODING].concat()
}

/// Refuses a pooler that shares sessions among clients, to which Baton's settings would leak. It sets and prepares
/// nothing itself.
pub async fn refuse_shared_sessions(options: &PgConnectOptions, patience: Duration) -> Result<()> {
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
    match (&seen[0][..], &seen[1][..]) {
        ([first], [second]) if first != second => Ok(()),
        _ => Err(StoreError::Refused(SHARED_SESSIONS.to_owned())),
    }
}

pub const SHARED_SESSIONS: &str =
    "a pooler is sharing PostgreSQL's sessions among clients; use its session mode, or connect directly";

async fn server_process(connection: &mut PgConnection) -> sqlx::Result<i32> {
    sqlx::Executor::fetch_one(connection, sqlx::raw_sql("SELECT pg_backend_pid()")).await?.try_get(0)
}
