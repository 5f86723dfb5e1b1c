//! Rows that the table `tasks` will not take, because of an application's lock, foreign key, constraint or trigger.
//!
//! Such a row is written to `baton_set_aside` instead, in the same commit, and every read takes it from there. So the task
//! goes on as if nothing had happened, and the scheduler never knows. Between commits, the leader tries to write it back.

use std::{
    collections::HashSet,
    sync::atomic::Ordering,
    time::{Duration, Instant},
};

use baton_shared::TaskId;

use super::{
    Commit, Result, Session, StoreError,
    session::Value,
    statement::{Columns, SET_ASIDE, TASKS},
};

/// Those of `tasks`, after `id`.
const COLUMNS: &str = "app_name, commands, kws, next_run, cron, priority, max_retries, status, exit_code, result, error, \
    seq, shelf, due, wake_at, spilled, queue, permit, unique_key, next_task, group_name, parent_id, type_name, options, \
    state, task, shared, steps_size";
/// Commits wait while rows are written back, so that goes on for only this long, and hardly waits for a lock.
const WRITE_BACK_FOR: Duration = Duration::from_millis(50);
const LOCK_TIMEOUT: &str = "2ms";
const WRITE_BACK_ROWS: usize = 1_024;
/// The pause between a row's tries doubles from a quarter of a second, this many times: to about a quarter of an hour.
const MOST_DOUBLINGS: i64 = 12;

/// Where each of a commit's rows is written.
#[derive(Default)]
pub(super) struct Routes {
    pub aside: HashSet<TaskId>,
    /// Rows that something else has deleted, and that so cannot be updated.
    pub gone: HashSet<TaskId>,
}

impl Routes {
    pub fn table(&self, id: &TaskId) -> &'static str {
        if !self.aside.is_empty() && self.aside.contains(id) { SET_ASIDE } else { TASKS }
    }
}

/// The rows that have been tried by themselves, and could not be written back.
#[derive(Debug, Default)]
pub struct SetAside {
    pub count: u64,
    /// A few of them.
    pub rows: Vec<SetAsideRow>,
}

#[derive(Debug)]
pub struct SetAsideRow {
    pub id: TaskId,
    pub is_deleted: bool,
    /// The database's message.
    pub cause: String,
}

/// Rows of nulls, which stand for the deletion of these tasks. They are written back after those of live tasks.
pub(super) fn deletion(ids: Value<'_>) -> Columns<'_> {
    let retry_at = Value::ints(vec![1; ids.len()]);
    let texts = ["status", "app_name", "commands", "kws", "cron", "result", "error", "queue", "permit", "unique_key"];
    let texts =
        texts.into_iter().chain(["next_task", "group_name", "parent_id", "type_name", "options", "state", "task"]);
    let nulls = texts.map(|name| (name, Value::Texts(Vec::new()))).chain([("wake_at", Value::Ints(Vec::new()))]);
    [("id", ids), ("retry_at", retry_at)].into_iter().chain(nulls).collect()
}

impl Session {
    /// What to select tasks from.
    pub(super) fn all_tasks(&self) -> String {
        if !self.has_set_aside() {
            return TASKS.to_owned();
        }
        // With no condition inside the union, both databases merge the two tables' indexes in order.
        format!(
            "(SELECT * FROM (SELECT id, {COLUMNS}, 0 AS aside FROM tasks UNION ALL SELECT id, {COLUMNS}, 1 FROM {SET_ASIDE}) b
              WHERE status IS NOT NULL AND (aside = 1 OR (SELECT 1 FROM {SET_ASIDE} a WHERE a.id = b.id) IS NULL)) tasks"
        )
    }

    pub fn has_set_aside(&self) -> bool {
        self.1.has_set_aside.load(Ordering::SeqCst)
    }

    /// Only the leader's own session may call this while it leads, or the answer could be older than a commit.
    pub async fn look_for_set_aside(&mut self) -> Result<()> {
        let first = self.query(format!("SELECT 1 FROM {SET_ASIDE} ORDER BY id LIMIT 1"), &[]).await?;
        self.1.has_set_aside.store(!first.is_empty(), Ordering::SeqCst);
        Ok(())
    }

    /// With `only`, just that task's row.
    pub async fn stuck_rows(&mut self, only: Option<&TaskId>, limit: usize) -> Result<SetAside> {
        if !self.has_set_aside() {
            return Ok(SetAside::default());
        }
        let (condition, id) =
            (if only.is_some() { "AND id = $1" } else { "" }, Vec::from_iter(only.map(|id| id.as_str().into())));
        let from = format!("FROM {SET_ASIDE} WHERE cause IS NOT NULL {condition}");
        let count =
            self.query(format!("SELECT count(*) {from}"), &id).await?.first().map_or(0, |row| row.int(0) as u64);
        let rows = self.query(format!("SELECT id, status, cause {from} ORDER BY id LIMIT {limit}"), &id).await?;
        let rows = rows.iter().map(|row| SetAsideRow {
            id: TaskId::unchecked(&row.text(0)),
            is_deleted: row.maybe_text(1).is_none(),
            cause: row.text(2),
        });
        Ok(SetAside { count, rows: rows.collect() })
    }

    /// Those of these tasks that are aside already stay there.
    pub(super) async fn routes(&mut self, ids: impl Iterator<Item = &TaskId>) -> Result<Routes> {
        if !self.has_set_aside() {
            return Ok(Routes::default());
        }
        let sql = format!("SELECT id FROM {SET_ASIDE} WHERE id {}", self.among(1));
        let rows = self.query(sql, &[Value::texts(ids.map(TaskId::as_str))]).await?;
        Ok(Routes { aside: rows.iter().map(|row| TaskId::unchecked(&row.text(0))).collect(), gone: HashSet::new() })
    }

    /// Copies the rows that a commit updates, which changes no task. Reading a row waits for no lock on it.
    pub(super) async fn set_aside(&mut self, epoch: i64, commit: &Commit, routes: &mut Routes) -> Result<()> {
        self.1.has_set_aside.store(true, Ordering::SeqCst);
        let ids = || commit.updates.iter().map(|row| &row.id);
        let sql = format!(
            "INSERT INTO {SET_ASIDE} (id, {COLUMNS}) SELECT id, {COLUMNS} FROM tasks WHERE EXISTS ({}) AND id {}
             ON CONFLICT DO NOTHING",
            self.fence(),
            self.among(3)
        );
        self.query(sql, &[epoch.into(), "5s".into(), Value::texts(ids().map(TaskId::as_str))]).await?;
        self.run(epoch, "5s", Vec::new()).await?;
        let copied = self.routes(ids()).await?.aside;
        for id in ids().filter(|id| !copied.contains(*id)) {
            tracing::error!(task_id = %id, "cannot write a task, since something other than Baton has deleted its row");
            routes.gone.insert(id.clone());
        }
        Ok(())
    }

    /// Writes back as many rows as it can in a moment. A batch that fails is halved, until the row at fault is alone.
    pub async fn write_back(&mut self, epoch: i64) -> Result<()> {
        let sql =
            format!("SELECT id, tries FROM {SET_ASIDE} WHERE retry_at <= {} ORDER BY retry_at LIMIT $1", self.now());
        let due = self.query(sql, &[WRITE_BACK_ROWS.into()]).await?;
        let (new, tried): (Vec<_>, Vec<_>) =
            due.iter().map(|row| (row.text(0), row.int(1))).partition(|(_, tries)| *tries == 0);
        let mut batches: Vec<_> = tried.chunks(1).rev().chain(new.chunks(WRITE_BACK_ROWS)).collect();
        let began = Instant::now();
        while let Some(batch) = batches.pop() {
            match (self.move_back(epoch, batch).await, batch) {
                (Err(StoreError::Rejected(cause)), [(id, tries)]) => self.postpone(id, *tries, &cause).await?,
                (Err(StoreError::Rejected(_)), _) => {
                    batches.extend(batch.chunks(batch.len().div_ceil(2)).rev());
                    continue;
                }
                (outcome, _) => outcome?,
            }
            if began.elapsed() > WRITE_BACK_FOR {
                break;
            }
        }
        self.look_for_set_aside().await
    }

    /// No step changes what a read sees, so they need not share a transaction.
    async fn move_back(&mut self, epoch: i64, batch: &[(String, i64)]) -> Result<()> {
        let (fence, among) = (self.fence(), self.among(3));
        let chosen = format!("EXISTS ({fence}) AND a.id {among}");
        let sets: Vec<_> = COLUMNS.split(", ").map(|name| format!("{name} = a.{name}")).collect();
        let has_row = "EXISTS (SELECT 1 FROM tasks t WHERE t.id = a.id)";
        let steps = [
            format!(
                "UPDATE tasks SET {} FROM {SET_ASIDE} a WHERE {chosen} AND a.status IS NOT NULL AND tasks.id = a.id RETURNING {}",
                sets.join(", "),
                self.pick("tasks.id", "id")
            ),
            format!(
                "INSERT INTO tasks (id, {COLUMNS}) SELECT id, {COLUMNS} FROM {SET_ASIDE} a
                 WHERE {chosen} AND status IS NOT NULL AND NOT {has_row} RETURNING id"
            ),
            format!(
                "DELETE FROM tasks WHERE id IN (SELECT id FROM {SET_ASIDE} a WHERE {chosen} AND status IS NULL) RETURNING id"
            ),
            format!("SELECT id FROM {SET_ASIDE} a WHERE {chosen} AND status IS NULL AND NOT {has_row}"),
        ];
        let values = [epoch.into(), LOCK_TIMEOUT.into(), Value::texts(batch.iter().map(|(id, _)| id.as_str()))];
        let mut written = HashSet::new();
        for sql in steps {
            if written.len() < batch.len() {
                written.extend(self.query(sql, &values).await?.iter().map(|row| row.text(0)));
            }
        }
        if written.len() < batch.len() {
            self.run(epoch, "5s", Vec::new()).await?;
            return Err(StoreError::Rejected("a trigger or a rule has left the row as it was".to_owned()));
        }
        self.query(format!("DELETE FROM {SET_ASIDE} AS a WHERE {chosen}"), &values).await.map(drop)
    }

    async fn postpone(&mut self, id: &str, tries: i64, cause: &str) -> Result<()> {
        if tries == 0 {
            tracing::warn!(task_id = id, cause, "set a task's row aside, since the table `tasks` will not take it");
        }
        let sql = format!(
            "UPDATE {SET_ASIDE} SET cause = $2, tries = tries + 1, retry_at = {} + $3 WHERE id = $1",
            self.now()
        );
        let cause = format!("{cause:.500}");
        self.query(sql, &[id.into(), cause.as_str().into(), (250_i64 << tries.min(MOST_DOUBLINGS)).into()])
            .await
            .map(drop)
    }
}
