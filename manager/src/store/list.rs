//! The API's reads. None costs more as the table grows.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
};

use baton_shared::{AppName, Label, Status, TaskId, limits::MIB};

use super::{
    IN_FLIGHT, Lookup, Result, RowKind, Session, Storage, StoredRow, Tally,
    session::Value,
    shared_values::{self, Reference, Slot},
    shelf,
};
use crate::lifecycle::{Target, Task};

/// A page ends with the task that takes it past this.
pub const PAGE_BYTES: usize = 16 * MIB;
/// Large rows are read, and are given to the loop to act on, about this much at a time.
const CHUNK_BYTES: usize = 4 * MIB;
/// Blocks of tasks in flight are read this many at a time.
const BLOCKS: usize = 32;

#[derive(Debug, Clone, Default)]
pub struct Filter {
    /// With none, any.
    pub statuses: Vec<Status>,
    pub apps: Option<Vec<Label>>,
    pub group: Option<Label>,
    pub parent: Option<TaskId>,
}

/// How much of each task a list is to have.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Detail {
    Whole,
    /// Large values are left out, as null.
    Brief,
}

/// A stretch of an index: an application or any, a shelf, and the `seq` of its tasks.
type Stretch<'a> = (Option<&'a Label>, i64, Range<i64>);

fn keep_newest(found: &mut Vec<(i64, TaskId)>, limit: usize) {
    found.sort_by(|a, b| b.cmp(a));
    found.dedup();
    found.truncate(limit);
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

impl Session {
    pub async fn task(&mut self, id: &TaskId) -> Result<Option<Task>> {
        self.task_with(Detail::Whole, id).await
    }

    pub async fn task_with(&mut self, detail: Detail, id: &TaskId) -> Result<Option<Task>> {
        let rows = self.tasks(Lookup::Ids(std::slice::from_ref(id))).await?;
        Ok(self.complete(rows, detail).await?.0.pop())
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

    /// Up to `limit` tasks from before the cursor `before`, newest first, and the next cursor.
    pub async fn page(
        &mut self,
        filter: &Filter,
        before: Option<i64>,
        limit: usize,
        detail: Detail,
    ) -> Result<(Vec<Task>, Option<i64>)> {
        let found = self.ids(filter, before, limit + 1).await?;
        let ids: Vec<_> = found.iter().take(limit).map(|(_, id)| id.clone()).collect();
        let mut rows = self.tasks(Lookup::Ids(&ids)).await?;
        // A task may have moved on between the two reads.
        rows.retain(|row| filter.statuses.is_empty() || filter.statuses.contains(&row.row.status));
        rows.sort_by_key(|row| std::cmp::Reverse(row.seq()));
        let (tasks, is_cut) = self.complete(rows, detail).await?;
        let last =
            if is_cut { tasks.last().map(|task| task.seq) } else { found.get(limit).map(|_| found[limit - 1].0) };
        Ok((tasks, last))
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
    async fn complete(&mut self, rows: Vec<StoredRow>, detail: Detail) -> Result<(Vec<Task>, bool)> {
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
            Slot::Dep(_) | Slot::Mail(_) | Slot::Subtasks => false,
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

    /// The `seq` and id of up to `limit` tasks, newest first. The indexes are by shelf, so the start of each shelf is
    /// read and these are merged.
    pub async fn ids(&mut self, filter: &Filter, before: Option<i64>, limit: usize) -> Result<Vec<(i64, TaskId)>> {
        let statuses = if filter.statuses.is_empty() { &Status::ALL[..] } else { &filter.statuses };
        let seqs = i64::MIN..before.unwrap_or(i64::MAX);
        if filter.parent.is_some() {
            let apps = filter.apps.as_ref().map_or(vec![None], |apps| apps.iter().map(Some).collect());
            let stretches: Vec<_> = apps.into_iter().map(|app| (app, 0, seqs.clone())).collect();
            return self.read_stretches(filter, statuses, &stretches, limit).await;
        }
        let tally = Tally::read(&self.tallies().await?);
        let is_wanted = |app: &Label| filter.apps.as_ref().is_none_or(|apps| apps.contains(app));
        // Without those that have finished, the ones in flight would be a few among all the rest of their shelf.
        let by_blocks = !statuses.contains(&Status::Finished);
        // Even shelves that the tally has as empty, since a task may have moved to one by now.
        let on_shelves = statuses.iter().filter(|status| !(by_blocks && IN_FLIGHT.contains(status)));
        let shelves: BTreeSet<_> = on_shelves.copied().map(shelf).collect();
        let apps = match (&filter.apps, &filter.group) {
            (Some(apps), _) => apps.iter().map(Some).collect(),
            (None, Some(_)) => vec![None],
            (None, None) => tally.counts.keys().map(Some).collect(),
        };
        let seqs = &seqs;
        let stretches: Vec<_> =
            apps.into_iter().flat_map(|app| shelves.iter().map(move |shelf| (app, *shelf, seqs.clone()))).collect();
        let mut found = self.read_stretches(filter, statuses, &stretches, limit).await?;

        let mut blocks = if by_blocks { tally.blocks(statuses) } else { Vec::new() };
        blocks.retain(|(app, block)| is_wanted(app) && block.start < seqs.end);
        for blocks in blocks.chunks(BLOCKS) {
            if found.get(limit - 1).is_some_and(|(seq, _)| *seq >= blocks[0].1.end) {
                break;
            }
            let stretches = blocks
                .iter()
                .map(|(app, block)| (Some(app), shelf(Status::Finished), block.start..block.end.min(seqs.end)));
            found.extend(self.read_stretches(filter, statuses, &stretches.collect::<Vec<_>>(), limit).await?);
            keep_newest(&mut found, limit);
        }
        Ok(found)
    }

    async fn read_stretches(
        &mut self,
        filter: &Filter,
        statuses: &[Status],
        stretches: &[Stretch<'_>],
        limit: usize,
    ) -> Result<Vec<(i64, TaskId)>> {
        // What is not to be looked up in an index is wrapped in a function.
        let condition = match (&filter.parent, &filter.group) {
            (Some(_), _) => {
                "parent_id = {5} AND coalesce(app_name = {0}, true) AND ({4} IS NULL OR coalesce(group_name, '') = {4})"
            }
            (None, Some(_)) => "group_name = {4} AND shelf = {1} AND coalesce(app_name = {0}, true)",
            (None, None) => "app_name = {0} AND shelf = {1}",
        };
        let statuses: String = statuses.iter().map(|status| status.as_str()).collect();
        let each = |text| Value::Texts(vec![text; stretches.len()]);
        let columns = [
            Value::Texts(stretches.iter().map(|(app, ..)| app.map(Label::as_str)).collect()),
            Value::ints(stretches.iter().map(|(_, shelf, _)| *shelf)),
            Value::ints(stretches.iter().map(|(.., seqs)| seqs.start)),
            Value::ints(stretches.iter().map(|(.., seqs)| seqs.end)),
            each(filter.group.as_deref()),
            each(filter.parent.as_deref()),
            each(Some(&statuses)),
        ];
        let sql = format!(
            "SELECT seq, id FROM {} WHERE {condition} AND seq >= {{2}} AND seq < {{3}} AND {{6}} LIKE '%' || status || '%'
             ORDER BY seq DESC LIMIT {limit}",
 self.all_tasks()
        );
        let rows = self.query_each(&sql, &columns).await?;
        let mut found = rows.iter().map(|row| (row.int(0), TaskId::unchecked(&row.text(1)))).collect();
        keep_newest(&mut found, limit);
        Ok(found)
    }

    /// The jobs that can be claimed now, by priority and then age.
    pub async fn open_jobs(&mut self, board: &AppName, limit: usize, detail: Detail) -> Result<Vec<Task>> {
        let (low, high) = Target::App(AppName::of_board(board)).bounds();
        let values = [low.as_str().into(), high.as_str().into(), limit.into()];
        self.show("queue >= $1 AND queue < $2 ORDER BY queue, due, seq LIMIT $3", &values, detail).await
    }

    pub async fn with_id_starting(&mut self, start: &str, apps: Option<&[Label]>, limit: usize) -> Result<Vec<Task>> {
        let end = format!("{start}{}", char::MAX);
        self.show_among(apps, "id >= $1 AND id <= $2", vec![start.into(), end.as_str().into()], "id", limit).await
    }

    /// Tasks that have a schedule, in order of submission.
    pub async fn with_cron(&mut self, after: i64, apps: Option<&[Label]>, limit: usize) -> Result<Vec<Task>> {
        self.show_among(apps, "cron IS NOT NULL AND seq > $1", vec![after.into()], "seq", limit).await
    }

    async fn show_among<'a>(
        &mut self,
        apps: Option<&'a [Label]>,
        condition: &str,
        mut values: Vec<Value<'a>>,
        order: &str,
        limit: usize,
    ) -> Result<Vec<Task>> {
        values.extend(apps.map(|apps| Value::texts(apps.iter().map(Label::as_str))));
        let among =
            apps.map(|_| format!("AND coalesce(app_name, '') {}", self.among(values.len()))).unwrap_or_default();
        self.show(&format!("{condition} {among} ORDER BY {order} LIMIT {limit}"), &values, Detail::Brief).await
    }

    async fn show(&mut self, condition: &str, values: &[Value<'_>], detail: Detail) -> Result<Vec<Task>> {
        let rows = self.find(condition, values).await?;
        Ok(self.complete(rows, detail).await?.0)
    }
}
