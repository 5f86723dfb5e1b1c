//! One connection to either database, and the few places where their SQL differs.

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use baton_shared::json;
use sqlx::{
    AssertSqlSafe, Connection, Executor, Postgres, Row as _, Sqlite, pool::PoolConnection, postgres::PgRow,
    sqlite::SqliteRow,
};
use tokio::sync::{OnceCell, Semaphore};

use super::{Result, StoreError, query_timeout::QueryTimeout, transaction::Transaction};

/// Longer than SQLite's own wait for another writer.
const SQLITE_TIMEOUT: Duration = Duration::from_secs(60);

const LARGE_STATEMENT: usize = 16 << 20;
/// Stands for bytes that are not UTF-8. They must not pass for a null, or a task would run without that value. ASCII's
/// "substitute" is valid in no name and no JSON.
pub(super) const NOT_UTF8: &str = "\x1a";

pub struct Session(pub(super) Conn, pub(super) Arc<Common>, pub(super) Transaction);

/// What all the sessions of one database share.
pub(super) struct Common {
    timeout: QueryTimeout,
    /// Whether `baton_set_aside` may have rows. While it has none, no query pays for looking there.
    pub has_set_aside: AtomicBool,
    /// The API's reads of large rows take turns, since each needs several times the row's size in memory.
    pub large_reads: Arc<Semaphore>,
    /// What each transaction begins with, if a pooler shares sessions.
    pub local_settings: OnceCell<Option<String>>,
}

impl Common {
    pub fn local_settings(&self) -> Option<&str> {
        self.local_settings.get()?.as_deref()
    }
}

impl Default for Common {
    fn default() -> Self {
        let (timeout, has_set_aside, local_settings) = Default::default();
        Self { timeout, has_set_aside, local_settings, large_reads: Arc::new(Semaphore::new(1)) }
    }
}

pub(super) enum Conn {
    Postgres(PoolConnection<Postgres>),
    Sqlite(PoolConnection<Sqlite>),
}

/// A parameter. In SQLite a list is passed as JSON.
#[derive(Debug, Clone)]
pub(super) enum Value<'a> {
    Int(Option<i64>),
    Text(Option<&'a str>),
    Ints(Vec<Option<i64>>),
    Texts(Vec<Option<&'a str>>),
}

impl<'a> Value<'a> {
    pub fn texts(texts: impl IntoIterator<Item = &'a str>) -> Self {
        Self::Texts(texts.into_iter().map(Some).collect())
    }

    pub fn ints(ints: impl IntoIterator<Item = i64>) -> Self {
        Self::Ints(ints.into_iter().map(Some).collect())
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Ints(ints) => ints.len(),
            Self::Texts(texts) => texts.len(),
            _ => 1,
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.map_or(0, str::len),
            Self::Texts(texts) => texts.iter().flatten().map(|text| text.len()).sum(),
            _ => 0,
        }
    }

    /// One item of a list; past its end, null.
    pub fn at(&self, index: usize) -> Self {
        match self {
            Self::Ints(ints) => Self::Int(ints.get(index).copied().flatten()),
            Self::Texts(texts) => Self::Text(texts.get(index).copied().flatten()),
            single => single.clone(),
        }
    }

    /// `$number`, as a PostgreSQL array.
    pub fn array(&self, number: usize) -> String {
        format!("${number}::{}[]", if matches!(self, Self::Ints(_)) { "bigint" } else { "text" })
    }
}

impl From<i64> for Value<'_> {
    fn from(int: i64) -> Self {
        Self::Int(Some(int))
    }
}

impl From<usize> for Value<'_> {
    fn from(count: usize) -> Self {
        Self::Int(Some(count as i64))
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

pub(super) enum Row {
    Postgres(PgRow),
    Sqlite(SqliteRow),
}

// SQLite lets an application store anything in any column, so there each value is converted, not checked.
impl Row {
    pub fn maybe_int(&self, column: usize) -> Option<i64> {
        match self {
            Self::Postgres(row) => row.try_get_unchecked(column).ok()?,
            Self::Sqlite(row) => row.try_get_unchecked(column).ok()?,
        }
    }

    pub fn maybe_text(&self, column: usize) -> Option<&str> {
        let text = match self {
            Self::Postgres(row) => row.try_get_unchecked(column),
            Self::Sqlite(row) => row.try_get_unchecked(column),
        };
        text.unwrap_or_else(|error| matches!(error, sqlx::Error::ColumnDecode { .. }).then_some(NOT_UTF8))
    }

    pub fn int(&self, column: usize) -> i64 {
        self.maybe_int(column).unwrap_or_default()
    }

    pub fn text(&self, column: usize) -> String {
        self.maybe_text(column).unwrap_or_default().to_owned()
    }
}

impl Session {
    /// The first for PostgreSQL, the second for SQLite.
    pub(super) fn pick<T>(&self, postgres: T, sqlite: T) -> T {
        if matches!(self.0, Conn::Postgres(_)) { postgres } else { sqlite }
    }

    /// The database's clock, in milliseconds.
    pub(super) fn now(&self) -> &'static str {
        self.pick(
            "(extract(epoch FROM clock_timestamp()) * 1000)::bigint",
            "CAST(unixepoch('subsec') * 1000 AS integer)",
        )
    }

    /// A test that a column is in the list `$number`.
    pub(super) fn among(&self, number: usize) -> String {
        self.pick(format!("= ANY(${number})"), format!("IN (SELECT value FROM json_each(${number}))"))
    }

    /// `sql` is always made of this module's own text; anything from outside is a parameter.
    pub(super) async fn query(&mut self, sql: impl Into<String>, values: &[Value<'_>]) -> Result<Vec<Row>> {
        self.query_within(self.pick(self.1.timeout.limit(), SQLITE_TIMEOUT), sql, values).await
    }

    pub(super) async fn query_within(
        &mut self,
        limit: Duration,
        sql: impl Into<String>,
        values: &[Value<'_>],
    ) -> Result<Vec<Row>> {
        let sql = sql.into();
        let rows = async {
            let is_its_own = self.begin_if_shared().await?;
            let rows = self.fetch(sql, values).await?;
            if is_its_own {
                self.end_transaction().await?;
            }
            Ok(rows)
        };
        let error = match tokio::time::timeout(limit, rows).await {
            Ok(Ok(rows)) => return Ok(rows),
            Ok(Err(error)) => error,
            Err(_) => {
                self.1.timeout.ran_out(limit);
                StoreError::Unavailable("the database gave no answer in time".to_owned())
            }
        };
        // The fault may be this connection's alone: it is dead, or leads to a primary that has been replaced.
        if self.pick(true, false) {
            self.close_on_drop();
        }
        Err(error)
    }

    async fn fetch(&mut self, sql: String, values: &[Value<'_>]) -> Result<Vec<Row>> {
        Ok(match &mut self.0 {
            Conn::Postgres(connection) => {
                // A statement with a name would stay on a session that others use.
                let query = sqlx::query(AssertSqlSafe(sql)).persistent(self.1.local_settings().is_none());
                let query = values.iter().fold(query, |query, value| match value {
                    Value::Int(int) => query.bind(int),
                    Value::Text(text) => query.bind(text),
                    Value::Ints(ints) => query.bind(ints),
                    Value::Texts(texts) => query.bind(texts),
                });
                let rows = query.fetch_all(&mut **connection).await;
                // The connection would keep a buffer as large as the largest statement that it has sent.
                if values.iter().map(Value::bytes).sum::<usize>() > LARGE_STATEMENT {
                    connection.shrink_buffers();
                }
                rows?.into_iter().map(Row::Postgres).collect()
            }
            Conn::Sqlite(connection) => {
                let query = values.iter().fold(sqlx::query(AssertSqlSafe(sql)), |query, value| match value {
                    Value::Int(int) => query.bind(int),
                    Value::Text(text) => query.bind(text),
                    Value::Ints(ints) => query.bind(json::to_text(ints)),
                    Value::Texts(texts) => query.bind(json::to_text(texts)),
                });
                query.fetch_all(&mut **connection).await?.into_iter().map(Row::Sqlite).collect()
            }
        })
    }

    pub(super) fn close_on_drop(&mut self) {
        match &mut self.0 {
            Conn::Postgres(connection) => connection.close_on_drop(),
            Conn::Sqlite(connection) => connection.close_on_drop(),
        }
    }

    /// Runs `sql` once for each row of `columns`, with `{0}`, `{1}` and so on for its values.
    pub(super) async fn query_each(&mut self, sql: &str, columns: &[Value<'_>]) -> Result<Vec<Row>> {
        let filled = |name: fn(usize) -> String| {
            (0..columns.len()).fold(sql.to_owned(), |sql, i| sql.replace(&format!("{{{i}}}"), &name(i)))
        };
        if self.pick(true, false) {
            let (arrays, names): (Vec<_>, Vec<_>) =
                columns.iter().enumerate().map(|(i, c)| (c.array(i + 1), format!("c{i}"))).unzip();
            let inner = filled(|i| format!("u.c{i}"));
            let sql = format!(
                "SELECT r.* FROM unnest({}) AS u({}), LATERAL ({inner}) r",
                arrays.join(", "),
                names.join(", ")
            );
            return self.query(sql, columns).await;
        }
        let (sql, mut rows) = (filled(|i| format!("${}", i + 1)), Vec::new());
        for index in 0..columns.first().map_or(0, Value::len) {
            let values: Vec<_> = columns.iter().map(|column| column.at(index)).collect();
            rows.extend(self.query(sql.as_str(), &values).await?);
        }
        Ok(rows)
    }

    /// Runs several statements that have no parameters.
    pub(super) async fn script(&mut self, sql: impl Into<String>) -> Result<()> {
        let script = sqlx::raw_sql(AssertSqlSafe(sql.into()));
        match &mut self.0 {
            Conn::Postgres(connection) => connection.execute(script).await.map(drop)?,
            Conn::Sqlite(connection) => connection.execute(script).await.map(drop)?,
        }
        Ok(())
    }
}
