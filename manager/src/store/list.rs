//! The API's reads. None costs more as the table grows.

use std::{collections::BTreeSet, ops::Range};

use baton_shared::{AppName, Label, Status, TaskId, limits};

use super::{IN_FLIGHT, Lookup, Result, RowKind, Session, Storage, StoredRow, Tally, session::Value, shelf};
use crate::lifecycle::{Target, Task};

/// Tasks are read this many at a time, so that a page of large ones can stop early.
const CHUNK: usize = 64;
/// The same for blocks of tasks in flight.
const BLOCKS: usize = 32;

#[derive(Debug, Clone, Default)]
pub struct Filter {
    /// With none, any.
    pub statuses: Vec<Status>,
    pub apps: Option<Vec<Label>>,
    pub group: Option<Label>,
    pub parent: Option<TaskId>,
}

/// A stretch of an index: an application or any, a shelf, and the `seq` of its tasks.
type Stretch<'a> = (Option<&'a Label>, i64, Range<i64>);

fn keep_newest(found: &mut Vec<(i64, TaskId)>, limit: usize) {
    found.sort_by(|a, b| b.cmp(a));
    found.dedup();
    found.truncate(limit);
}

/// A row that the loop has not yet taken up is shown as the `IDLE` task that it will be.
fn shown(row: StoredRow) -> Task {
    let loaded = row.load();
    let mut task = *loaded.task;
    if !matches!(loaded.kind, RowKind::Task { .. }) {
        task.due = baton_shared::Timestamp::now();
        task.times.created = task.due;
        task.job_id = Label::unchecked("none");
    }
    task
}

impl Session {
    pub async fn task(&mut self, id: &TaskId) -> Result<Option<Task>> {
        Ok(self.tasks(Lookup::Ids(std::slice::from_ref(id))).await?.pop().map(shown))
    }

    /// Subtasks in the order in which they were made.
    pub async fn subtasks(&mut self, parent: &TaskId, after: i64, limit: usize) -> Result<Vec<Task>> {
        Ok(self.tasks(Lookup::Subtasks { parent, after, limit }).await?.into_iter().map(shown).collect())
    }

    /// Up to `limit` tasks from before the cursor `before`, newest first, and the next cursor.
    pub async fn page(
        &mut self,
        filter: &Filter,
        before: Option<i64>,
        limit: usize,
    ) -> Result<(Vec<Task>, Option<i64>)> {
        let found = self.ids(filter, before, limit + 1).await?;
        let (mut tasks, mut bytes, mut read) = (Vec::new(), 0, 0);
        for chunk in found[..found.len().min(limit)].chunks(CHUNK) {
            let ids: Vec<_> = chunk.iter().map(|(_, id)| id.clone()).collect();
            let rows = self.tasks(Lookup::Ids(&ids)).await?;
            bytes += rows.iter().map(StoredRow::size).sum::<usize>();
            tasks.extend(rows.into_iter().map(shown));
            read += chunk.len();
            if bytes > limits::REQUEST_BYTES {
                break;
            }
        }
        // A task may have moved on between the two reads.
        tasks.retain(|task| filter.statuses.is_empty() || filter.statuses.contains(&task.status));
        tasks.sort_by_key(|task| std::cmp::Reverse(task.seq));
        Ok((tasks, found.get(read).and(found[..read].last()).map(|(seq, _)| *seq)))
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
            "SELECT seq, id FROM tasks WHERE {condition} AND seq >= {{2}} AND seq < {{3}} AND {{6}} LIKE '%' || status || '%'
             ORDER BY seq DESC LIMIT {limit}"
        );
        let rows = self.query_each(&sql, &columns).await?;
        let mut found = rows.iter().map(|row| (row.int(0), TaskId::unchecked(&row.text(1)))).collect();
        keep_newest(&mut found, limit);
        Ok(found)
    }

    /// The jobs that can be claimed now, by priority and then age.
    pub async fn open_jobs(&mut self, board: &AppName, limit: usize) -> Result<Vec<Task>> {
        let (low, high) = Target::App(AppName::of_board(board)).bounds();
        let values = [low.as_str().into(), high.as_str().into(), limit.into()];
        self.show("queue >= $1 AND queue < $2 ORDER BY queue, due, seq LIMIT $3", &values).await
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
        self.show(&format!("{condition} {among} ORDER BY {order} LIMIT {limit}"), &values).await
    }

    async fn show(&mut self, condition: &str, values: &[Value<'_>]) -> Result<Vec<Task>> {
        Ok(self.find(condition, values).await?.into_iter().map(shown).collect())
    }
}
