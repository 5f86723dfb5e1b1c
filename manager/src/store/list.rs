//! The API's reads. None costs more as the table grows.

use std::collections::HashMap;

use baton_shared::{AppName, Label, TaskId, api::Range, limits::MIB};

use super::{
    LinkRead, Lookup, Result, RowKind, Session, Storage, StoredRow, Tally,
    session::{Row, Value},
    shared_values::{self, Reference, Slot},
};
use crate::lifecycle::{Target, Task, list};

/// A page ends with the task that takes it past this.
pub const PAGE_BYTES: usize = 16 * MIB;
/// Large rows are read, and are given to the loop to act on, about this much at a time.
const CHUNK_BYTES: usize = 4 * MIB;

/// How much of each task a list is to have.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Detail {
    Whole,
    /// Large values are left out, as null.
    Brief,
}

/// Takes the first rows, up to the one that takes them past `CHUNK_BYTES`.
fn next_chunk(rows: &mut impl Iterator<Item = StoredRow>, size: impl Fn(&StoredRow) -> usize) -> Vec<StoredRow> {
    let (mut chunk, mut bytes) = (Vec::new(), 0);
    while bytes < CHUNK_BYTES
        && let Some(row) = rows.next()
    {
        bytes += size(&row);
        chunk.push(row);
    }
    chunk
}

fn first_column(rows: Vec<Row>) -> Vec<TaskId> {
    rows.iter().map(|row| TaskId::unchecked(&row.text(0))).collect()
}

impl Session {
    pub async fn task(&mut self, id: &TaskId) -> Result<Option<Task>> {
        self.task_with(Detail::Whole, id).await
    }

    pub async fn task_with(&mut self, detail: Detail, id: &TaskId) -> Result<Option<Task>> {
        let rows = self.tasks(Lookup::Ids(std::slice::from_ref(id))).await?;
        Ok(self.complete(rows, detail).await?.0.pop())
    }

    /// Those of these that exist, in any order.
    pub async fn brief_tasks(&mut self, ids: &[TaskId]) -> Result<Vec<Task>> {
        let rows = self.tasks(Lookup::Ids(ids)).await?;
        Ok(self.complete(rows, Detail::Brief).await?.0)
    }

    /// The `seq` and id of tasks that wait for `id`, in order.
    pub async fn dependents(&mut self, id: &TaskId, after: i64, limit: usize) -> Result<Vec<(i64, TaskId)>> {
        Ok(self.links(&[LinkRead { list: id.clone(), after, limit }]).await?.pop().unwrap_or_default())
    }

    /// Those of these that other tasks wait for, or were cancelled for.
    pub async fn with_dependents(&mut self, ids: &[TaskId]) -> Result<Vec<TaskId>> {
        let sql = "SELECT task_id FROM baton_dependents WHERE task_id = {0} LIMIT 1";
        Ok(first_column(self.query_each(sql, &[Value::texts(ids.iter().map(TaskId::as_str))]).await?))
    }

    /// Those of these that exist and have not ended.
    pub async fn still_open(&mut self, ids: &[TaskId]) -> Result<Vec<TaskId>> {
        let sql = format!("SELECT id, status FROM {} WHERE id {} AND id IS NOT NULL", self.all_tasks(), self.among(1));
        let mut rows = self.query(sql, &[Value::texts(ids.iter().map(TaskId::as_str))]).await?;
        rows.retain(|row| !matches!(row.maybe_text(1), Some("FINISHED" | "FAILED" | "CANCELLED")));
        Ok(first_column(rows))
    }

    /// The applications that have the most tasks, or lately had any.
    pub async fn largest_apps(&mut self, limit: usize) -> Result<Vec<String>> {
        let mut apps = Vec::from_iter(Tally::read(&self.tallies().await?).counts);
        apps.sort_by_key(|(_, counts)| std::cmp::Reverse(counts.tasks.iter().sum::<i64>()));
        let mut apps: Vec<_> = apps.into_iter().take(limit).map(|(name, _)| name.to_string()).collect();
        // Their tasks may all have been deleted.
        let sql = "SELECT app_name FROM baton_activity WHERE period = $1 AND app_name > $2 ORDER BY app_name LIMIT 1";
        let (week, mut last) = (Range::Week.periods().0.as_secs() as i64, super::ALL.to_owned());
        while apps.len() < limit
            && let Some(row) = self.query(sql, &[week.into(), last.as_str().into()]).await?.pop()
        {
            last = row.text(0);
            apps.extend((!apps.contains(&last)).then(|| last.clone()));
        }
        Ok(apps)
    }

    /// Subtasks in the order in which they were made, and whether there may be more.
    pub async fn subtasks(
        &mut self,
        parent: &TaskId,
        after: i64,
        limit: usize,
        detail: Detail,
    ) -> Result<(Vec<Task>, bool)> {
        let rows = self.tasks(Lookup::Subtasks { parent, after, limit }).await?;
        let is_full = rows.len() == limit;
        self.complete(rows, detail).await.map(|(tasks, is_cut)| (tasks, is_full || is_cut))
    }

    /// Splits these tasks into batches that the loop can load in one cycle.
    pub async fn batches(&mut self, ids: &[TaskId]) -> Result<Vec<Vec<TaskId>>> {
        let size =
            |row: &StoredRow| row.size + row.references().iter().map(|Reference(.., bytes)| bytes).sum::<usize>();
        let mut rows = self.tasks(Lookup::Ids(ids)).await?.into_iter();
        let chunks = std::iter::from_fn(|| Some(next_chunk(&mut rows, size)).filter(|chunk| !chunk.is_empty()));
        Ok(chunks.map(|chunk| chunk.into_iter().map(|row| row.row.id).collect()).collect())
    }

    /// Reads what these rows lack, and makes tasks of them in order. Also gives whether the page was full before the last.
    pub(super) async fn complete(&mut self, rows: Vec<StoredRow>, detail: Detail) -> Result<(Vec<Task>, bool)> {
        let (mut tasks, is_cut) = self.read_rest(rows, detail).await?;
        let mut blocked: Vec<_> = tasks.iter_mut().filter(|task| task.awaits_turn()).collect();
        let first = |key| LinkRead { list: list::of_order_key(key), after: 0, limit: 1 };
        let reads: Vec<_> = blocked.iter().filter_map(|task| task.spec.order_key.as_ref()).map(first).collect();
        if !reads.is_empty() {
            for (task, mut line) in blocked.iter_mut().zip(self.links(&reads).await?) {
                task.passing.blocked_by = line.pop().map(|(_, id)| id).filter(|id| *id != task.id);
            }
        }
        Ok((tasks, is_cut))
    }

    async fn read_rest(&mut self, rows: Vec<StoredRow>, detail: Detail) -> Result<(Vec<Task>, bool)> {
        let (mut rows, mut tasks, mut bytes, mut values) = (rows.into_iter(), Vec::new(), 0, HashMap::new());
        while rows.len() > 0 {
            let chunk = next_chunk(&mut rows, |row| row.size);
            let is_large = chunk.iter().any(|row| row.size > MIB);
            let _turn = if is_large { self.1.large_reads.clone().acquire_owned().await.ok() } else { None };
            let ids: Vec<_> = chunk.iter().filter(|row| row.needs_reading()).map(|row| row.row.id.clone()).collect();
            let read =
                self.tasks(if detail == Detail::Whole { Lookup::Whole(&ids) } else { Lookup::Brief(&ids) }).await?;
            let mut read: HashMap<_, _> = read.into_iter().map(|row| (row.row.id.clone(), row)).collect();
            for row in chunk {
                if bytes > PAGE_BYTES {
                    return Ok((tasks, true));
                }
                let Some(row) = (if row.needs_reading() { read.remove(&row.row.id) } else { Some(row) }) else {
                    continue;
                };
                let task = self.shown(row, detail, &mut values).await?;
                bytes += task.size();
                tasks.push(task);
            }
        }
        Ok((tasks, false))
    }

    /// `values` holds the shared values of the last row, which the next is likely to have too.
    async fn shown(
        &mut self,
        row: StoredRow,
        detail: Detail,
        values: &mut HashMap<Label, shared_values::Value>,
    ) -> Result<Task> {
        let mut references = row.references();
        references.retain(|Reference(slot, ..)| match slot {
            Slot::Commands => true,
            Slot::Kws | Slot::Log(_) => detail == Detail::Whole,
            Slot::Dep(_) | Slot::Mail(_) | Slot::Subtasks | Slot::Tasks(_) | Slot::Results(_) => false,
        });
        let slots: HashMap<_, _> = references.iter().map(|Reference(slot, digest, _)| (digest, *slot)).collect();
        values.retain(|digest, _| slots.contains_key(digest));
        let missing: Vec<_> = slots.keys().copied().filter(|digest| !values.contains_key(*digest)).cloned().collect();
        for (digest, body) in if missing.is_empty() { Vec::new() } else { self.values(&missing).await? } {
            let value = slots.get(&digest).and_then(|slot| shared_values::Value::parse(*slot, &body).ok());
            values.extend(value.map(|value| (digest, value)));
        }
        let loaded = row
            .load(references.iter().map(|Reference(slot, digest, _)| (*slot, values.get(digest).cloned())).collect());
        let mut task = *loaded.task;
        // A row that the loop has not yet taken up is shown as the `IDLE` task that it will be.
        if !matches!(loaded.kind, RowKind::Task { .. }) {
            task.due = baton_shared::Timestamp::now();
            task.times.created = task.due;
            task.job_id = Label::unchecked("none");
        }
        if detail == Detail::Brief {
            task.drop_large_values();
        }
        Ok(task)
    }

    /// The jobs that can be claimed now, by priority and then age.
    pub async fn open_jobs(&mut self, board: &AppName, limit: usize, detail: Detail) -> Result<Vec<Task>> {
        let (low, high) = Target::App(AppName::of_board(board)).bounds();
        let values = [low.as_str().into(), high.as_str().into(), limit.into()];
        self.show("queue >= $1 AND queue < $2 ORDER BY queue, due, seq LIMIT $3", &values, detail).await
    }

    pub async fn with_id_starting(&mut self, start: &str, apps: Option<&[Label]>, limit: usize) -> Result<Vec<Task>> {
        let end = format!("{start}{}", char::MAX);
        self.show_among(apps, "id >= $1 AND id <= $2", vec![start.into(), end.as_str().into()], "id", limit)
            .await
            .map(|page| page.0)
    }

    /// Tasks that have a schedule, in order of submission, and whether there may be more.
    pub async fn with_cron(
        &mut self,
        after: i64,
        apps: Option<&[Label]>,
        group: Option<&Label>,
        limit: usize,
    ) -> Result<(Vec<Task>, bool)> {
        let values = std::iter::once(after.into()).chain(group.map(|group| group.as_str().into())).collect();
        let condition =
            format!("cron IS NOT NULL AND seq > $1{}", if group.is_some() { " AND group_name = $2" } else { "" });
        self.show_among(apps, &condition, values, "seq", limit).await
    }

    /// The same for those that have been due since before this time, and are not paused.
    pub async fn with_cron_due(
        &mut self,
        after: i64,
        before: baton_shared::Timestamp,
        limit: usize,
    ) -> Result<(Vec<Task>, bool)> {
        let condition = "cron IS NOT NULL AND seq > $1 AND due + 0 < $2 AND status NOT IN ('PAUSED', 'CANCELLED')";
        self.show_among(None, condition, vec![after.into(), before.millis().into()], "seq", limit).await
    }

    async fn show_among<'a>(
        &mut self,
        apps: Option<&'a [Label]>,
        condition: &str,
        mut values: Vec<Value<'a>>,
        order: &str,
        limit: usize,
    ) -> Result<(Vec<Task>, bool)> {
        values.extend(apps.map(|apps| Value::texts(apps.iter().map(Label::as_str))));
        let among =
            apps.map(|_| format!("AND coalesce(app_name, '') {}", self.among(values.len()))).unwrap_or_default();
        let rows = self.find(&format!("{condition} {among} ORDER BY {order} LIMIT {limit}"), &values).await?;
        let is_full = rows.len() == limit;
        self.complete(rows, Detail::Brief).await.map(|(tasks, is_cut)| (tasks, is_full || is_cut))
    }

    async fn show(&mut self, condition: &str, values: &[Value<'_>], detail: Detail) -> Result<Vec<Task>> {
        let rows = self.find(condition, values).await?;
        Ok(self.complete(rows, detail).await?.0)
    }
}
