//! A database of a test's own, and plain SQL on it.

use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, PgConnection, Row, SqliteConnection, raw_sql,
    sqlite::SqliteConnectOptions,
};
use tempfile::TempDir;

use crate::{PATIENCE, PostgresServer};

/// Set by `tests/run`. Without it each test starts a server of its own, which is slower.
const SHARED_SERVER: &str = "BATON_TEST_POSTGRES_URL";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Backend {
    Postgres,
    Sqlite,
}

/// It starts empty, and is removed when dropped.
pub struct Database {
    pub url: String,
    home: Home,
}

enum Home {
    File { _directory: TempDir },
    Shared { server: String, name: String },
    Private(Box<PostgresServer>),
}

impl Database {
    pub async fn new(backend: Backend) -> Self {
        match (backend, std::env::var(SHARED_SERVER)) {
            (Backend::Sqlite, _) => {
                let directory = TempDir::new().expect("a directory");
                let url = format!("sqlite://{}/baton.db", directory.path().display());
                Self { url, home: Home::File { _directory: directory } }
            }
            (Backend::Postgres, Ok(server)) => {
                let name = format!("test_{:016x}", fastrand::u64(..));
                Session::open(&server).await.query(&format!("CREATE DATABASE {name}")).await;
                let (address, _) = server.rsplit_once('/').expect("the URL ends with a database");
                Self { url: format!("{address}/{name}"), home: Home::Shared { server, name } }
            }
            (Backend::Postgres, Err(_)) => Self::on(PostgresServer::start(&[], &[]).await),
        }
    }

    /// On a server that the test can then stop, through [`server`](Self::server).
    pub fn on(server: PostgresServer) -> Self {
        Self { url: server.url(), home: Home::Private(Box::new(server)) }
    }

    #[track_caller]
    pub fn server(&mut self) -> &mut PostgresServer {
        let Home::Private(server) = &mut self.home else { panic!("the database has no server of its own") };
        server
    }

    pub fn backend(&self) -> Backend {
        if matches!(self.home, Home::File { .. }) { Backend::Sqlite } else { Backend::Postgres }
    }

    /// A connection to keep, as for a transaction.
    pub async fn session(&self) -> Session {
        Session::open(&self.url).await
    }

    /// As [`Session::query`], on a connection of its own.
    pub async fn query(&self, sql: &str) -> Vec<Vec<String>> {
        self.session().await.query(sql).await
    }

    /// The one number that a query gives.
    pub async fn count(&self, sql: &str) -> u64 {
        self.query(sql).await[0][0].parse().expect("a number")
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        let Home::Shared { server, name } = &self.home else { return };
        let remove = async {
            Session::open(server).await.query(&format!("DROP DATABASE {name} WITH (FORCE)")).await;
        };
        // The test's own runtime cannot be blocked on from inside.
        let run = || tokio::runtime::Builder::new_current_thread().enable_all().build().map(|rt| rt.block_on(remove));
        let _ = std::thread::scope(|scope| scope.spawn(run).join());
    }
}

pub enum Session {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

impl Session {
    pub async fn open(url: &str) -> Self {
        let session = match url.strip_prefix("sqlite://") {
            Some(path) => {
                let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
                options.busy_timeout(PATIENCE).connect().await.map(Self::Sqlite)
            }
            None => PgConnection::connect(url).await.map(Self::Postgres),
        };
        session.unwrap_or_else(|error| panic!("cannot connect to {url}: {error}"))
    }

    /// Runs one statement or several, and gives every value as text, a null as `NULL`.
    pub async fn query(&mut self, sql: &str) -> Vec<Vec<String>> {
        self.try_query(sql).await.unwrap_or_else(|error| panic!("{sql:.500}: {error}"))
    }

    pub async fn try_query(&mut self, sql: &str) -> Result<Vec<Vec<String>>, sqlx::Error> {
        let statements = raw_sql(AssertSqlSafe(sql));
        match self {
            Self::Postgres(connection) => statements.fetch_all(connection).await?.iter().map(texts).collect(),
            Self::Sqlite(connection) => statements.fetch_all(connection).await?.iter().map(texts).collect(),
        }
    }
}

fn texts<R: Row>(row: &R) -> Result<Vec<String>, sqlx::Error>
where
    usize: sqlx::ColumnIndex<R>,
    for<'r> String: sqlx::Decode<'r, R::Database>,
{
    let text = |index| row.try_get_unchecked::<Option<String>, _>(index);
    (0..row.len()).map(|index| Ok(text(index)?.unwrap_or_else(|| "NULL".to_owned()))).collect()
}
