//! Set-based statements, and running a list of them as one transaction.
//!
//! In PostgreSQL they are parts of one statement. That is one round trip, and no transaction is ever left open while
//! this process runs: frozen at any point, it holds no lock against the manager that takes over. Behind a
//! pooler that shares sessions it must commit apart, and `idle_in_transaction_session_timeout` frees the lock.

use std::fmt::Write as _;

use super::{Result, Session, StoreError, session::Value};

pub const TASKS: &str = "tasks";
pub const SET_ASIDE: &str = "baton_set_aside";
const MISCOUNT: &str = "a write changed fewer rows than it named";
/// The most rows in one of SQLite's statements. Smaller ones have a power of two, so few need preparing.
const SQLITE_ROWS: usize = 256;

pub type Columns<'a> = Vec<(&'static str, Value<'a>)>;

pub struct Statement<'a> {
    pub table: &'static str,
    pub action: Action,
    pub columns: Columns<'a>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Insert,
    InsertIfNew,
    /// So many of the first columns are the key. The others replace those of a row that has it already.
    Upsert(usize),
    /// The first column is the key. Where a row has it already, only its `count` changes, by adding.
    Add,
    /// By the first column.
    Update,
    /// Rows that match in every column.
    Delete,
}

impl Statement<'_> {
    fn rows(&self) -> usize {
        self.columns[0].1.len()
    }

    /// Whether it must change every row that it names. A trigger, a rule or another session can prevent that in silence.
    fn is_counted(&self) -> bool {
        match self.action {
            Action::Insert | Action::Upsert(_) | Action::Add => true,
            Action::InsertIfNew => false,
            Action::Update | Action::Delete => [TASKS, SET_ASIDE].contains(&self.table),
        }
    }

    fn names(&self) -> Vec<&'static str> {
        self.columns.iter().map(|(name, _)| *name).collect()
    }

    /// Each column that is written, and its value from the rows `u`. `time` turns `u.due` into a readable time.
    fn assignments(&self, time: &str) -> (Vec<&'static str>, Vec<String>) {
        let value = |name| match (self.action, name) {
            (Action::Update, "result") => "coalesce(u.result, t.result)".to_owned(),
            _ => format!("u.{name}"),
        };
        let written = self.names().into_iter().skip(usize::from(self.action == Action::Update));
        let redefines = self.action == Action::Update && self.names().contains(&"commands");
        written
            .map(|name| (name, value(name)))
            // What an application inserted is kept only if it was not valid, so that it can see what it sent.
            .chain(redefines.then(|| ("task", "CASE WHEN u.commands = '[]' THEN t.task END".to_owned())))
            .chain(self.names().contains(&"shelf").then(|| ("next_run", time.to_owned())))
            .unzip()
    }

    /// The statement, given the rows `source` and how an update finds its row.
    fn sql(&self, source: &str, time: &str, join: &str) -> String {
        let (table, (names, values)) = (self.table, self.assignments(time));
        if self.action == Action::Update {
            let sets: Vec<_> = names.iter().zip(values).map(|(name, value)| format!("{name} = {value}")).collect();
            return format!("UPDATE {table} AS t SET {} FROM {source} WHERE {join}", sets.join(", "));
        }
        let mut sql =
            format!("INSERT INTO {table} ({}) SELECT {} FROM {source} WHERE true", names.join(", "), values.join(", "));
        if let Action::Upsert(key) = self.action {
            let sets: Vec<_> = names[key..].iter().map(|name| format!("{name} = excluded.{name}")).collect();
            let _ = write!(sql, " ON CONFLICT ({}) DO UPDATE SET {}", names[..key].join(", "), sets.join(", "));
        } else if self.action == Action::Add {
            let _ = write!(sql, " ON CONFLICT ({}) DO UPDATE SET count = {table}.count + excluded.count", names[0]);
        } else if self.action == Action::InsertIfNew {
            sql += " ON CONFLICT DO NOTHING";
        }
        sql
    }

    /// Its parameters are numbered from `first`.
    fn postgres(&self, first: usize) -> String {
        const FENCED: &str = "EXISTS (SELECT FROM fence)";
        let (table, names) = (self.table, self.names());
        let arrays: Vec<_> = self.columns.iter().enumerate().map(|(i, (_, column))| column.array(first + i)).collect();
        // In a select list, `unnest` fills short arrays with nulls just as in FROM, but stores none of them on the way.
        let lists: Vec<_> =
            arrays.iter().zip(&names).map(|(array, name)| format!("unnest({array}) AS {name}")).collect();
        let rows = format!("(SELECT {} WHERE {FENCED}) u", lists.join(", "));
        // Each row is found by its key and then reached by its address, which leaves the planner no join to get wrong.
        let located = |key: &[&str]| {
            let key: Vec<_> = key.iter().map(|name| format!("k.{name} = u.{name}")).collect();
            format!(
                "(SELECT u.*, (SELECT ctid FROM {table} k WHERE {}) AS place FROM {rows} OFFSET 0) u",
                key.join(" AND ")
            )
        };
        let time = "to_timestamp(u.due::float8 / 1000)";
        match (self.action, names.as_slice()) {
            (Action::Delete, [key]) => format!("DELETE FROM {table} WHERE {key} = ANY({}) AND {FENCED}", arrays[0]),
            (Action::Delete, key) => format!("DELETE FROM {table} t USING {} WHERE t.ctid = u.place", located(key)),
            (Action::Update, _) => self.sql(&located(&names[..1]), time, "t.ctid = u.place"),
            _ => self.sql(&rows, time, ""),
        }
    }

    fn sqlite(&self, count: usize) -> String {
        let (table, names) = (self.table, self.names().join(", "));
        let marks: Vec<_> =
            self.columns.iter().map(|(_, column)| if column.len() == 0 { "NULL" } else { "?" }).collect();
        let row = format!("({})", marks.join(","));
        let statement = match self.action {
            Action::Delete => format!("DELETE FROM {table} WHERE ({names}) IN (SELECT * FROM u)"),
            _ => self.sql("u", "strftime('%Y-%m-%dT%H:%M:%fZ', u.due / 1000.0, 'unixepoch')", "t.id = u.id"),
        };
        format!("WITH u({names}) AS (VALUES {}) {statement}", vec![row.as_str(); count].join(","))
    }
}

impl Session {
    /// The condition that `$1` is the lease's epoch. In PostgreSQL the shared lock makes a takeover wait for this
    /// statement, or this statement see the takeover; and from then on it waits for a row's lock for `$2` at most.
    pub(super) fn fence(&self) -> &'static str {
        self.pick(
            "SELECT 1 FROM baton_lease WHERE epoch = $1 AND set_config('lock_timeout', $2, true) <> '' FOR SHARE",
            "SELECT 1 FROM baton_lease WHERE epoch = $1 AND $2 <> ''",
        )
    }

    /// All of them or none.
    pub(super) async fn run(&mut self, epoch: i64, lock_timeout: &str, statements: Vec<Statement<'_>>) -> Result<()> {
        let fence = vec![epoch.into(), lock_timeout.into()];
        let outcome = match self.pick(true, false) {
            true => self.run_postgres(fence, statements).await,
            false => self.run_sqlite(fence, statements).await,
        };
        if self.pick(false, true) && matches!(outcome, Ok(false) | Err(StoreError::Rejected(_))) {
            // It fails if a trigger has rolled back already.
            let _ = self.query("ROLLBACK", &[]).await;
        }
        if outcome? { Ok(()) } else { Err(StoreError::Deposed) }
    }

    async fn run_postgres<'a>(&mut self, mut values: Vec<Value<'a>>, statements: Vec<Statement<'a>>) -> Result<bool> {
        let (mut sql, mut is_complete) = (format!("WITH fence AS MATERIALIZED ({})", self.fence()), "true".to_owned());
        for (index, statement) in statements.into_iter().enumerate() {
            let first = values.len() + 1;
            let returning = if statement.is_counted() { " RETURNING 1" } else { "" };
            let _ = write!(sql, ", s{index} AS ({}{returning})", statement.postgres(first));
            if statement.is_counted() {
                let named = statement.columns[0].1.array(first);
                let _ = write!(is_complete, " AND (SELECT count(*) FROM s{index}) = cardinality({named})");
            }
            values.extend(statement.columns.into_iter().map(|(_, column)| column));
        }
        // Only an error can undo the statement, and a failed cast is one that carries a message.
        let _ =
            write!(sql, " SELECT CAST(CASE WHEN {is_complete} THEN '1' ELSE '{MISCOUNT}' END AS integer) FROM fence");
        Ok(!self.query(sql, &values).await?.is_empty())
    }

    /// After an error of the connection the transaction is left open, and ends when the caller drops the connection.
    async fn run_sqlite(&mut self, fence: Vec<Value<'_>>, statements: Vec<Statement<'_>>) -> Result<bool> {
        if self.query(format!("BEGIN IMMEDIATE; {}", self.fence()), &fence).await?.is_empty() {
            return Ok(false);
        }
        for statement in statements {
            let used: Vec<_> =
                statement.columns.iter().map(|(_, column)| column).filter(|column| column.len() > 0).collect();
            let (mut start, end) = (0, statement.rows());
            while start < end {
                let count = SQLITE_ROWS.min(1 << (end - start).ilog2());
                let rows = (start..start + count).flat_map(|row| used.iter().map(move |column| column.at(row)));
                let values: Vec<_> = rows.collect();
                let changed = self.query(statement.sqlite(count) + "; SELECT changes()", &values).await?;
                if statement.is_counted() && changed.first().map(|row| row.int(0)) != Some(count as i64) {
                    return Err(StoreError::Rejected(MISCOUNT.to_owned()));
                }
                start += count;
            }
        }
        self.query("COMMIT", &[]).await.map(|_| true)
    }
}
