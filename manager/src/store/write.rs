//! A commit as set-based statements.
//!
//! In PostgreSQL they are parts of one statement. That is one round trip, and no transaction is ever left open while
//! this process runs: frozen at any point, it holds no lock against the manager that takes over.

use std::fmt::Write as _;

use baton_shared::json;

use super::{Commit, Definition, FULL_EVERY, Place, Result, Session, StoreError, TaskRow, session::Value};

/// The most rows in one of SQLite's statements. Smaller ones have a power of two, so few need preparing.
const SQLITE_ROWS: usize = 256;

type Columns<'a> = Vec<(&'static str, Value<'a>)>;

struct Statement<'a> {
    table: &'static str,
    action: Action,
    columns: Columns<'a>,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Insert,
    /// The last column replaces that of a row that has the same others as its key.
    Upsert,
    /// By the first column.
    Update,
    /// Rows that match in every column.
    Delete,
}

/// Nulls at its end are left out, so that a column that no row uses costs nothing.
fn column<'a, T, V>(rows: &[&'a T], get: impl Fn(&'a T) -> Option<V>) -> Vec<Option<V>> {
    let end = rows.iter().rposition(|row| get(row).is_some()).map_or(0, |last| last + 1);
    rows[..end].iter().map(|row| get(row)).collect()
}

fn text<'a, T>(rows: &[&'a T], get: impl Fn(&'a T) -> Option<&'a str>) -> Value<'a> {
    Value::Texts(column(rows, get))
}

fn int<'a, T>(rows: &[&'a T], get: impl Fn(&'a T) -> Option<i64>) -> Value<'a> {
    Value::Ints(column(rows, get))
}

/// All the rows have moved or none has, and all have a definition or none has.
fn task_columns<'a>(rows: &[&'a TaskRow]) -> Columns<'a> {
    let mut columns = vec![
        ("id", text(rows, |row| Some(&row.id))),
        ("status", text(rows, |row| Some(row.status.as_str()))),
        ("exit_code", int(rows, |row| row.exit_code)),
        ("error", text(rows, |row| row.error.as_deref())),
        ("result", text(rows, |row| row.result.as_deref())),
        ("spilled", int(rows, |row| Some(row.spilled).filter(|count| *count > 0))),
        ("state", text(rows, |row| Some(&row.state))),
    ];
    let places: Vec<&Place> = rows.iter().filter(|row| row.has_moved).map(|row| &row.place).collect();
    if !places.is_empty() {
        columns.extend([
            // Empty, not null, so that one index lists the tasks that have no application too.
            ("app_name", text(&places, |row| Some(row.app_name.as_deref().unwrap_or_default()))),
            ("shelf", int(&places, |row| Some(row.shelf))),
            ("due", int(&places, |row| Some(row.due))),
            ("queue", text(&places, |row| row.queue.as_deref())),
            ("wake_at", int(&places, |row| row.wake_at)),
            ("permit", text(&places, |row| row.permit.as_deref())),
            ("unique_key", text(&places, |row| row.unique_key.as_deref())),
            ("next_task", text(&places, |row| row.next_task.as_deref())),
        ]);
    }
    let rows: Vec<&Definition> = rows.iter().filter_map(|row| row.definition.as_deref()).collect();
    if !rows.is_empty() {
        columns.extend([
            ("seq", int(&rows, |row| Some(row.seq))),
            ("commands", text(&rows, |row| Some(&row.commands))),
            ("kws", text(&rows, |row| row.kws.as_deref())),
            ("cron", text(&rows, |row| row.cron.as_deref())),
            ("priority", int(&rows, |row| Some(row.priority))),
            ("max_retries", int(&rows, |row| Some(row.max_retries))),
            ("options", text(&rows, |row| row.options.as_deref())),
            ("group_name", text(&rows, |row| row.group.as_deref())),
            ("parent_id", text(&rows, |row| row.parent_id.as_deref())),
            ("type_name", text(&rows, |row| row.kind.as_deref())),
        ]);
    }
    columns
}

/// `notes` has the id and body of each of the commit's notifications.
fn statements<'a>(commit: &'a Commit, notes: &'a [(i64, String)]) -> Vec<Statement<'a>> {
    use Action::{Delete, Insert, Update, Upsert};
    let mut all = Vec::new();
    let mut add = |table, action, columns: Columns<'a>| {
        if columns[0].1.len() > 0 {
            all.push(Statement { table, action, columns });
        }
    };
    let ids = |ids: &'a [baton_shared::TaskId]| Value::texts(ids.iter().map(|id| id.as_str()));
    add("tasks", Delete, vec![("id", ids(&commit.deletes))]);
    add("baton_results", Delete, vec![("task_id", ids(&commit.drop_extra_results))]);
    add("baton_dependents", Delete, vec![("task_id", ids(&commit.drop_links_and_notifications))]);
    add("baton_notifications", Delete, vec![("task_id", ids(&commit.drop_links_and_notifications))]);

    add("tasks", Insert, task_columns(&commit.inserts.iter().collect::<Vec<_>>()));
    for extent in [(true, true), (true, false), (false, false)] {
        let rows = commit.updates.iter().filter(|row| (row.has_moved, row.definition.is_some()) == extent);
        add("tasks", Update, task_columns(&rows.collect::<Vec<_>>()));
    }

    let rows: Vec<_> = commit.extra_results.iter().collect();
    let (task, stage) = (text(&rows, |row| Some(&row.0)), int(&rows, |row| Some(row.1.into())));
    add(
        "baton_results",
        Upsert,
        vec![("task_id", task), ("stage", stage), ("result", text(&rows, |row| Some(row.2.text())))],
    );

    let (made, removed): (Vec<_>, Vec<_>) = commit.links.iter().partition(|(_, dependent)| dependent.is_some());
    for (rows, action) in [(made, Upsert), (removed, Delete)] {
        let task = Value::texts(rows.iter().map(|((task, _), _)| task.as_str()));
        let mut columns = vec![("task_id", task), ("seq", Value::ints(rows.iter().map(|((_, seq), _)| *seq)))];
        columns.extend(
            (action == Upsert)
                .then(|| ("dependent_id", Value::Texts(rows.iter().map(|(_, id)| id.as_deref()).collect()))),
        );
        add("baton_dependents", action, columns);
    }
    let (put, removed): (Vec<_>, Vec<_>) = commit.registry.iter().partition(|(_, body)| body.is_some());
    for (rows, action) in [(put, Upsert), (removed, Delete)] {
        let kind = Value::texts(rows.iter().map(|((kind, _), _)| *kind));
        let mut columns = vec![("kind", kind), ("name", Value::texts(rows.iter().map(|((_, name), _)| name.as_str())))];
        columns.extend(
            (action == Upsert).then(|| ("body", Value::Texts(rows.iter().map(|(_, body)| body.as_deref()).collect()))),
        );
        add("baton_registry", action, columns);
    }

    let rows: Vec<_> = commit.notifications.iter().collect();
    let note_ids = Value::ints(notes.iter().map(|(id, _)| *id));
    let bodies = Value::texts(notes.iter().map(|(_, body)| body.as_str()));
    let about = [
        ("task_id", text(&rows, |row| Some(&row.task_id))),
        ("user_id", text(&rows, |row| row.user_id.as_deref())),
        ("app_name", text(&rows, |row| Some(row.app_name.as_deref().unwrap_or_default()))),
    ];
    add(
        "baton_notifications",
        Insert,
        [("id", note_ids.clone()), ("body", bodies.clone())].into_iter().chain(about).collect(),
    );
    for webhook in &commit.webhooks {
        let (webhook, due) = (text(&rows, |_| Some(webhook)), int(&rows, |row| Some(row.created_at.millis())));
        add(
            "baton_deliveries",
            Insert,
            vec![("webhook", webhook), ("id", note_ids.clone()), ("due", due), ("body", bodies.clone())],
        );
    }

    if let Some((number, body)) = &commit.tally {
        add("baton_tallies", Insert, vec![("number", Value::ints([*number])), ("body", Value::texts([body.as_str()]))]);
        if number % FULL_EVERY == 0 {
            add("baton_tallies", Delete, vec![("number", Value::ints(number - FULL_EVERY..*number))]);
        }
    }
    let rows: Vec<_> = commit.replies.iter().collect();
    add(
        "baton_requests",
        Update,
        vec![("id", text(&rows, |row| Some(&row.0))), ("reply", text(&rows, |row| Some(&row.1)))],
    );
    all
}

impl Statement<'_> {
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
            .chain((self.table == "tasks" && self.names().contains(&"due")).then(|| ("next_run", time.to_owned())))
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
        if let (Action::Upsert, Some((last, key))) = (self.action, names.split_last()) {
            let _ = write!(sql, " ON CONFLICT ({}) DO UPDATE SET {last} = excluded.{last}", key.join(", "));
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
    pub async fn write(&mut self, epoch: i64, commit: &Commit) -> Result<()> {
        let notes: Vec<_> = commit
            .notifications
            .iter()
            .map(|note| (note.id.parse().unwrap_or_default(), json::to_text(note)))
            .collect();
        let statements = statements(commit, &notes);
        let holds_lease = match self.pick(true, false) {
            true => self.write_postgres(epoch, statements).await?,
            false => self.write_sqlite(epoch, statements).await?,
        };
        if holds_lease { Ok(()) } else { Err(StoreError::Deposed) }
    }

    async fn write_postgres(&mut self, epoch: i64, statements: Vec<Statement<'_>>) -> Result<bool> {
        // The shared lock makes a takeover wait for this commit, or this commit see the takeover.
        let mut sql = "WITH fence AS MATERIALIZED (SELECT 1 FROM baton_lease WHERE epoch = $1 FOR SHARE)".to_owned();
        let mut values = vec![epoch.into()];
        for (index, statement) in statements.into_iter().enumerate() {
            let _ = write!(sql, ", s{index} AS ({})", statement.postgres(values.len() + 1));
            values.extend(statement.columns.into_iter().map(|(_, column)| column));
        }
        Ok(!self.query(sql + " SELECT FROM fence", &values).await?.is_empty())
    }

    /// After an error the transaction is left open; it ends with the connection, which the caller drops.
    async fn write_sqlite(&mut self, epoch: i64, statements: Vec<Statement<'_>>) -> Result<bool> {
        if self.query("BEGIN IMMEDIATE; SELECT 1 FROM baton_lease WHERE epoch = $1", &[epoch.into()]).await?.is_empty()
        {
            return self.query("ROLLBACK", &[]).await.map(|_| false);
        }
        for statement in statements {
            let used: Vec<_> =
                statement.columns.iter().map(|(_, column)| column).filter(|column| column.len() > 0).collect();
            let (mut start, end) = (0, statement.columns[0].1.len());
            while start < end {
                let count = SQLITE_ROWS.min(1 << (end - start).ilog2());
                let rows = (start..start + count).flat_map(|row| used.iter().map(move |column| column.at(row)));
                let values: Vec<_> = rows.collect();
                self.query(statement.sqlite(count), &values).await?;
                start += count;
            }
        }
        self.query("COMMIT", &[]).await.map(|_| true)
    }
}
