//! Opens the database.

use std::{path::PathBuf, sync::Arc, time::Duration};

use baton_shared::{Invalid, config::DatabaseSettings};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, PgPool, SqlitePool,
    pool::PoolOptions,
    sqlite::{SqliteConnectOptions, SqliteSynchronous},
};

use super::{
    Result, Session, StoreError, Warning,
    insert_notices::InsertNotices,
    postgres_setup,
    postgres_url::{self, PostgresUrl},
    session::{Common, Conn},
    transaction::Transaction,
};

/// For the API; the loop has one more of its own.
const READERS: u32 = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For two connections and a few questions.
const POOLER_TIMEOUT: Duration = Duration::from_secs(8);
const PING_TIMEOUT: Duration = Duration::from_secs(1);
/// How long to wait for another process that is writing to the SQLite file.
const SQLITE_BUSY_TIMEOUT: Duration = Duration::from_secs(50);

/// A pool of connections, none of which is made until it is needed.
#[derive(Clone)]
pub struct Database {
    pool: Pool,
    common: Arc<Common>,
    /// Quoted.
    pub(super) schema: Option<String>,
    /// For messages; it holds no password.
    pub name: String,
    pub(super) url_warnings: Vec<Warning>,
    /// The config says so, and the pooler need not be tested.
    is_known_to_share: bool,
}

#[derive(Clone)]
enum Pool {
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

fn pool<DB: sqlx::Database>() -> PoolOptions<DB> {
    // A connection that was in use a moment ago is taken on trust, which saves a round trip.
    let options = PoolOptions::<DB>::new().max_connections(READERS + 1).acquire_timeout(CONNECT_TIMEOUT);
    options.test_before_acquire(false).before_acquire(|connection, facts| {
        Box::pin(async move { Ok(facts.idle_for < Duration::from_millis(100) || answers(connection).await) })
    })
}

async fn answers(connection: &mut impl Connection) -> bool {
    matches!(tokio::time::timeout(PING_TIMEOUT, connection.ping()).await, Ok(Ok(())))
}

impl Database {
    pub fn new(settings: &DatabaseSettings) -> std::result::Result<Self, Invalid> {
        let url = settings.url.expose();
        let schema = settings.schema.as_ref().map(|schema| format!("\"{}\"", schema.replace('"', "\"\"")));
        if url.starts_with("postgres://") || url.starts_with("postgresql://") {
            baton_shared::install_tls();
            let PostgresUrl { options, warnings } = postgres_url::read(url, &|name| std::env::var(name).ok())
                .map_err(|error| error.within("DatabaseService.url"))?;
            let name = format!("PostgreSQL at {}:{}", options.get_host(), options.get_port());
            let (setup, common): (Arc<str>, Arc<Common>) =
                (postgres_setup::settings(schema.as_deref(), false).into(), Arc::default());
            let of_pool = common.clone();
            let pool = pool().after_connect(move |connection: &mut sqlx::PgConnection, _| {
                let setup = of_pool.local_settings().is_none().then(|| sqlx::raw_sql(AssertSqlSafe(setup.clone())));
                Box::pin(async move {
                    let Some(setup) = setup else { return Ok(()) };
                    sqlx::Executor::execute(connection, setup).await.map(drop)
                })
            });
            // The pool's own test of a returned connection has no time limit, and a dead one would keep its place.
            let pool = pool.after_release(|connection, _| Box::pin(async move { Ok(answers(connection).await) }));
            let named =
                if options.get_application_name().is_some() { options } else { options.application_name("baton") };
            // Poolers refuse the start-up parameter for float digits, and no float is ever read.
            let options = named.extra_float_digits(None).statement_cache_capacity(256).disable_statement_logging();
            return Ok(Self {
                pool: Pool::Postgres(pool.connect_lazy_with(options)),
                common,
                schema,
                name,
                url_warnings: warnings,
                is_known_to_share: settings.shared_sessions.0,
            });
        }
        let path = url.strip_prefix("sqlite://").or(url.strip_prefix("sqlite:"));
        let path =
            path.ok_or_else(|| Invalid::at("DatabaseService.url", "expected postgres://... or sqlite://PATH"))?;
        let path = path.strip_suffix("?mode=rwc").unwrap_or(path);
        if path.is_empty() || path.contains(":memory:") {
            return Err(Invalid::at(
                "DatabaseService.url",
                "SQLite needs the path of a file, so that tasks outlive the process",
            ));
        }
        // An earlier release took options for a part of the file's name, and may have made that file.
        let name = path.rsplit('/').next().unwrap_or(path);
        if name.split_once('?').is_some_and(|(_, options)| options.contains('='))
            && !std::path::Path::new(path).exists()
        {
            return Err(Invalid::at("DatabaseService.url", "a SQLite URL takes no options; remove all from the `?`"));
        }
        if schema.is_some() {
            return Err(Invalid::at("DatabaseService.schema", "is for PostgreSQL only; with SQLite, use another file"));
        }
        let options =
            SqliteConnectOptions::new().filename(path).create_if_missing(true).busy_timeout(SQLITE_BUSY_TIMEOUT);
        let options = options
            .synchronous(SqliteSynchronous::Full)
            .pragma("wal_autocheckpoint", "4000")
            .pragma("temp_store", "MEMORY");
        let options = options.statement_cache_capacity(256).row_buffer_size(1_024).disable_statement_logging();
        Ok(Self {
            pool: Pool::Sqlite(pool().connect_lazy_with(options)),
            common: Arc::default(),
            schema,
            name: format!("SQLite in {path}"),
            url_warnings: Vec::new(),
            is_known_to_share: false,
        })
    }

    pub async fn session(&self) -> Result<Session> {
        self.check_pooler().await?;
        let connection = match &self.pool {
            Pool::Postgres(pool) => Conn::Postgres(match pool.acquire().await {
                // The pool keeps trying until its time is up and then hides the cause, so one more try finds that out.
                Err(sqlx::Error::PoolTimedOut) if pool.size() <= READERS => {
                    let cause = tokio::time::timeout(CONNECT_TIMEOUT, pool.connect_options().connect()).await;
                    let cause = cause
                        .ok()
                        .and_then(std::result::Result::err)
                        .map_or("no answer in time".to_owned(), |e| e.to_string());
                    return Err(StoreError::Unavailable(format!("{}: {cause}", self.name)));
                }
                other => other?,
            }),
            Pool::Sqlite(pool) => Conn::Sqlite(pool.acquire().await?),
        };
        Ok(Session(connection, self.common.clone(), Transaction::None))
    }

    /// Once, before the pool makes its first connection and changes that session's settings.
    async fn check_pooler(&self) -> Result<()> {
        let Pool::Postgres(pool) = &self.pool else { return Ok(()) };
        let check = async || {
            let is_shared = self.is_known_to_share
                || postgres_setup::has_shared_sessions(&pool.connect_options(), POOLER_TIMEOUT).await?;
            if is_shared {
                tracing::info!(
                    "{}: a pooler shares its sessions, so each query is a transaction of its own",
                    self.name
                );
            }
            Ok(is_shared.then(|| postgres_setup::settings(self.schema.as_deref(), true)))
        };
        self.common.local_settings.get_or_try_init(check).await.map(drop).map_err(|error| match error {
            StoreError::Unavailable(cause) => StoreError::Unavailable(format!("{}: {cause}", self.name)),
            other => other,
        })
    }

    /// A session that is held for long, and closed when it is dropped: after a failure its state is not known.
    pub async fn own_session(&self) -> Result<Session> {
        let mut session = self.session().await?;
        session.close_on_drop();
        Ok(session)
    }

    /// None in SQLite, and where a pooler shares sessions, since a notice goes to a session.
    pub async fn insert_notices(&self) -> Result<Option<InsertNotices>> {
        self.check_pooler().await?;
        match &self.pool {
            Pool::Postgres(pool) if self.common.local_settings().is_none() => {
                InsertNotices::open((*pool.connect_options()).clone()).await.map(Some)
            }
            _ => Ok(None),
        }
    }

    pub fn has_set_aside(&self) -> bool {
        self.common.has_set_aside.load(std::sync::atomic::Ordering::SeqCst)
    }

    pub fn is_sqlite(&self) -> bool {
        matches!(self.pool, Pool::Sqlite(_))
    }

    pub(super) fn file(&self) -> Option<PathBuf> {
        let Pool::Sqlite(pool) = &self.pool else { return None };
        Some(pool.connect_options().get_filename().to_owned())
    }

    /// Lets SQLite fold its log into the file.
    pub async fn close(&self) {
        if let Pool::Sqlite(pool) = &self.pool {
            pool.close().await;
        }
    }
}
