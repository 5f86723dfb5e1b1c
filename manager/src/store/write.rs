//! Writes a commit: the statements that it becomes, and what is done when the database rejects one of its rows.

use baton_shared::{TaskId, json, limits};

use super::{
    AuditRow, Commit, Definition, EventRow, FULL_EVERY, LogRow, OutputRow, Place, Result, RunRow, Session, StoreError,
    TaskRow,
    session::Value,
    set_aside::{self, Routes},
    statement::{Action, Columns, SET_ASIDE, Statement, TASKS},
    steps,
};

/// How long a commit waits for a row that another session has locked, before it sets rows aside.
const SHORT_WAIT: &str = "100ms";
/// The same once no row of `tasks` is left in it. Only Baton locks the other tables, and never for long.
const LONG_WAIT: &str = "5s";

impl Session {
    pub async fn write(&mut self, epoch: i64, commit: &Commit) -> Result<()> {
        let notes = commit.notifications.iter().map(|note| (note.id.parse().unwrap_or_default(), json::to_text(note)));
        let notes: Vec<_> = notes.collect();
        let rows = || commit.inserts.iter().chain(&commit.updates).map(|row| &row.id).chain(&commit.deletes);
        let mut routes = self.routes(rows()).await?;
        match self.run(epoch, SHORT_WAIT, statements(commit, &notes, &routes)).await {
            // An application has just inserted a row with a new task's id. The leader must start over, and read it.
            Err(StoreError::Rejected(cause)) if cause == super::ID_IS_TAKEN => {
                return Err(StoreError::Unavailable(cause));
            }
            // Finding the row at fault would hold up the loop, so all go aside, and the others soon come back.
            Err(StoreError::Rejected(_)) => {
                self.set_aside(epoch, commit, &mut routes).await?;
                routes.aside.extend(rows().cloned());
                self.run(epoch, LONG_WAIT, statements(commit, &notes, &routes)).await?;
            }
            outcome => outcome?,
        }
        self.clean_up(epoch, commit).await
    }

    /// Deletes what a commit has left unused. A crash before this only leaves it for a later time.
    async fn clean_up(&mut self, epoch: i64, commit: &Commit) -> Result<()> {
        let (fence, among) = (self.fence(), self.among(3));
        let unused =
            commit.value_users.iter().filter(|(_, is_used)| !**is_used).map(|((digest, _), _)| digest.as_str());
        let unused = Value::texts(unused);
        if unused.len() > 0 {
            let sql = format!(
                "DELETE FROM baton_values WHERE EXISTS ({fence}) AND digest {among}
                 AND NOT EXISTS (SELECT 1 FROM baton_value_users u WHERE u.digest = baton_values.digest)"
            );
            self.query(sql, &[epoch.into(), LONG_WAIT.into(), unused]).await?;
        }
        if !commit.trim_notifications.is_empty() {
            let sql = format!(
                "SELECT id FROM baton_notifications WHERE task_id = {{0}} ORDER BY id DESC LIMIT 100 OFFSET {}",
                limits::NOTIFICATIONS
            );
            let old =
                self.query_each(&sql, &[Value::texts(commit.trim_notifications.iter().map(TaskId::as_str))]).await?;
            if !old.is_empty() {
                let sql = format!("DELETE FROM baton_notifications WHERE id {}", self.among(1));
                self.query(sql, &[Value::ints(old.iter().map(|row| row.int(0)))]).await?;
            }
        }
        Ok(())
    }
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
        ("steps_size", int(rows, |row| Some(row.steps_size as i64).filter(|bytes| *bytes > 0))),
        ("state", text(rows, |row| Some(&row.state))),
        ("shared", text(rows, |row| row.shared.as_deref())),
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
fn statements<'a>(commit: &'a Commit, notes: &'a [(i64, String)], routes: &Routes) -> Vec<Statement<'a>> {
    use Action::{Add, Delete, Insert, InsertIfNew, Update, Upsert};
    let mut all = Vec::new();
    let mut add = |table, action, columns: Columns<'a>| {
        if columns[0].1.len() > 0 {
            all.push(Statement { table, action, columns });
        }
    };
    let ids = |ids: &'a [TaskId]| Value::texts(ids.iter().map(|id| id.as_str()));
    let deletes =
        |table| Value::texts(commit.deletes.iter().filter(|id| routes.table(id) == table).map(TaskId::as_str));
    add(TASKS, Delete, vec![("id", deletes(TASKS))]);
    add(SET_ASIDE, Upsert(1), set_aside::deletion(deletes(SET_ASIDE)));
    add("baton_results", Delete, vec![("task_id", ids(&commit.drop_extra_results))]);
    add("baton_dependents", Delete, vec![("task_id", ids(&commit.drop_links_and_notifications))]);
    add("baton_notifications", Delete, vec![("task_id", ids(&commit.drop_links_and_notifications))]);

    for (table, insert) in [(TASKS, Insert), (SET_ASIDE, Upsert(1))] {
        let is_here = |row: &&TaskRow| routes.table(&row.id) == table;
        add(table, insert, task_columns(&commit.inserts.iter().filter(is_here).collect::<Vec<_>>()));
        for extent in [(true, true), (true, false), (false, false)] {
            let rows = commit.updates.iter().filter(|row| (row.has_moved, row.definition.is_some()) == extent);
            let rows = rows.filter(is_here).filter(|row| !routes.gone.contains(&row.id));
            add(table, Update, task_columns(&rows.collect::<Vec<_>>()));
        }
    }

    let rows: Vec<_> = commit.values.iter().collect();
    add(
        "baton_values",
        InsertIfNew,
        vec![("digest", text(&rows, |row| Some(&row.0))), ("body", text(&rows, |row| Some(&row.1)))],
    );
    for (is_used, action) in [(true, InsertIfNew), (false, Delete)] {
        let rows: Vec<_> =
            commit.value_users.iter().filter(|(_, now)| **now == is_used).map(|(user, _)| user).collect();
        add(
            "baton_value_users",
            action,
            vec![("digest", text(&rows, |row| Some(&row.0))), ("seq", int(&rows, |row| Some(row.1)))],
        );
    }

    let rows: Vec<_> = commit.extra_results.iter().collect();
    let (task, stage) = (text(&rows, |row| Some(&row.0)), int(&rows, |row| Some(row.1.into())));
    add(
        "baton_results",
        Upsert(2),
        vec![("task_id", task), ("stage", stage), ("result", text(&rows, |row| Some(row.2.text())))],
    );

    add("baton_steps", Delete, steps::keys(&commit.drop_steps));
    add("baton_steps", Upsert(2), steps::columns(&commit.steps));
    add("baton_logs", Delete, steps::keys(&commit.drop_logs));
    add("baton_logs", Upsert(2), LogRow::columns(&commit.logs));
    add("baton_runs", Delete, steps::keys(&commit.drop_runs));
    add("baton_runs", Upsert(2), RunRow::columns(&commit.runs));

    add("baton_output", Delete, steps::keys(&commit.drop_output));
    add("baton_output", Upsert(2), OutputRow::columns(&commit.output));
    add("baton_events", Insert, EventRow::columns(&commit.events));
    add("baton_audit", Add, AuditRow::columns(&Vec::from_iter(commit.audit.values())));
    let counts = Value::ints(commit.failures.values().map(|count| *count as i64));
    add(
        "baton_failures",
        Add,
        vec![("app_name", Value::texts(commit.failures.keys().map(String::as_str))), ("count", counts)],
    );
    let (made, removed): (Vec<_>, Vec<_>) = commit.links.iter().partition(|(_, dependent)| dependent.is_some());
    for (rows, action) in [(made, Upsert(2)), (removed, Delete)] {
        let task = Value::texts(rows.iter().map(|((task, _), _)| task.as_str()));
        let mut columns = vec![("task_id", task), ("seq", Value::ints(rows.iter().map(|((_, seq), _)| *seq)))];
        columns.extend(
            (action != Delete)
                .then(|| ("dependent_id", Value::Texts(rows.iter().map(|(_, id)| id.as_deref()).collect()))),
        );
        add("baton_dependents", action, columns);
    }
    let (put, removed): (Vec<_>, Vec<_>) = commit.registry.iter().partition(|(_, body)| body.is_some());
    for (rows, action) in [(put, Upsert(2)), (removed, Delete)] {
        let kind = Value::texts(rows.iter().map(|((kind, _), _)| *kind));
        let mut columns = vec![("kind", kind), ("name", Value::texts(rows.iter().map(|((_, name), _)| name.as_str())))];
        columns.extend(
            (action != Delete).then(|| ("body", Value::Texts(rows.iter().map(|(_, body)| body.as_deref()).collect()))),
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
