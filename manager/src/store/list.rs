//! The API's reads. None costs more as the table grows.

use baton_shared::{AppName, Label, Status, TaskId, limits};

use super::{Ledger, Lookup, Result, RowKind, Session, StoredRow, Tally, session::Value};
use crate::lifecycle::{Target, Task};

/// Tasks are read this many at a time, so that a page of large ones can stop early.
const CHUNK: usize = 64;

#[derive(Debug, Clone, Default)]
pub struct Filter {
    /// With none, any.
    pub statuses: Vec<Status>,
    pub apps: Option<Vec<Label>>,
    pub group: Option<Label>,
    pub parent: Option<TaskId>,
}

/// A row that the loop has not yet taken up is shown as the `IDLE` task that it will be.
fn shown(row: StoredRow) -> Task {
    let loaded = row.load();
    let mut task = *loaded.task;
    if !matches!(loaded.kind, RowKind::Task { .. }) {
        task.due = baton_shared::Timestamp::now();
        task.created_at = task.due.millis();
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

    /// The `seq` and id of up to `limit` tasks, newest first. The index is by status, so the start of each status is
    /// read and these are merged.
    pub async fn ids(&mut self, filter: &Filter, before: Option<i64>, limit: usize) -> Result<Vec<(i64, TaskId)>> {
        let statuses = if filter.statuses.is_empty() { Status::ALL.to_vec() } else { filter.statuses.clone() };
        let before = before.unwrap_or(i64::MAX);
        let tally = match (&filter.parent, &filter.group, &filter.apps) {
            (None, None, None) => Tally::read(&self.tallies().await?),
            _ => Tally::default(),
        };
        // Each shelf is a group or none, an application or none, and a status.
        let apps: Vec<_> =
            filter.apps.as_ref().map_or(vec![None], |apps| apps.iter().map(|app| Some(app.as_str())).collect());
        let shelves: Vec<_> = match (&filter.parent, &filter.group, &filter.apps) {
            (None, None, None) => tally
                .pairs()
                .filter(|(_, s)| statuses.contains(s))
                .map(|(app, s)| (Some(app.as_str()), Some(s)))
                .collect(),
            (Some(_), ..) if filter.statuses.is_empty() => apps.iter().map(|app| (*app, None)).collect(),
            _ => apps.iter().flat_map(|app| statuses.iter().map(|status| (*app, Some(*status)))).collect(),
        };
        // What is not to be looked up in an index is wrapped in a function.
        let condition = match (&filter.parent, &filter.group) {
            (Some(_), _) => {
                "parent_id = {5} AND coalesce(app_name = {0}, true) AND coalesce(status = {1}, true)
                AND ({4} IS NULL OR coalesce(group_name, '') = {4})"
            }
            (None, Some(_)) => "group_name = {4} AND status = {1} AND coalesce(app_name = {0}, true) AND {5} IS NULL",
            (None, None) => "app_name = {0} AND status = {1} AND {4} IS NULL AND {5} IS NULL",
        };
        let each = |text| Value::Texts(vec![text; shelves.len()]);
        let columns = [
            Value::Texts(shelves.iter().map(|(app, _)| *app).collect()),
            Value::Texts(shelves.iter().map(|(_, status)| status.map(Status::as_str)).collect()),
            Value::ints(vec![before; shelves.len()]),
            Value::ints(vec![limit as i64; shelves.len()]),
            each(filter.group.as_deref()),
            each(filter.parent.as_deref()),
        ];
        let sql = format!("SELECT seq, id FROM tasks WHERE {condition} AND seq < {{2}} ORDER BY seq DESC LIMIT {{3}}");
        let rows = self.query_each(&sql, &columns).await?;
        let mut found: Vec<_> = rows.iter().map(|row| (row.int(0), TaskId::unchecked(&row.text(1)))).collect();
        found.sort_by(|a, b| b.cmp(a));
        found.dedup();
        found.truncate(limit);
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
