//! Brings tasks from SQL into memory. A task that is already there is newer than its row, and stays as it is.

use std::collections::HashMap;

use baton_shared::{AppName, ExecutorId, Label, TaskId};

use super::{PAGE, Tasks, inserted::Inserted, working_set::Saved};
use crate::{
    lifecycle::{Target, Task, create},
    store::{IN_FLIGHT, Loaded, Lookup, Position, Result, RowKind, Storage, StoredRow},
};

impl<S: Storage> Tasks<S> {
    pub async fn load(&mut self, ids: impl IntoIterator<Item = TaskId>) -> Result<()> {
        let unknown: Vec<_> = ids.into_iter().filter(|id| self.memory.needs_lookup(id)).collect();
        if !unknown.is_empty() {
            self.fetch(Lookup::Ids(&unknown)).await?;
        }
        Ok(())
    }

    /// Loads the live tasks that hold these keys.
    pub async fn load_unique_keys(&mut self, mut keys: Vec<Label>) -> Result<()> {
        keys.retain(|key| self.memory.key_needs_lookup(key));
        if !keys.is_empty() {
            self.fetch(Lookup::UniqueKeys(&keys)).await?;
        }
        Ok(())
    }

    /// Loads a page of the tasks whose `wake_at` has come.
    pub async fn load_woken(&mut self) -> Result<Vec<TaskId>> {
        let now = self.now().wall;
        let Some(from) = self.next_wake.filter(|(at, _)| *at <= now.millis()) else { return Ok(Vec::new()) };
        let woken = self.fetch(Lookup::Woken { from, until: now, limit: PAGE }).await?;
        self.next_wake = match woken.get(PAGE - 1) {
            Some(last) => self.get(last).and_then(wake_position).or(Some(from)),
            None => self.storage.next_wake(now).await?,
        };
        Ok(woken)
    }

    /// Has `load_woken` give this task again, since this cycle has had no time for it.
    pub fn wake_again(&mut self, id: &TaskId) {
        self.next_wake = self.next_wake.into_iter().chain(self.get(id).and_then(wake_position)).min();
    }

    /// Loads a page of a task's subtasks, and gives the `seq` and id of each.
    pub async fn load_subtasks(&mut self, parent: &TaskId, after: i64, limit: usize) -> Result<Vec<(i64, TaskId)>> {
        let ids = self.fetch(Lookup::Subtasks { parent, after, limit }).await?;
        Ok(ids.into_iter().filter_map(|id| Some((self.memory.get_even_if_deleted(&id)?.seq, id))).collect())
    }

    /// Loads a page of the tasks that wait for this one, and gives the `seq` and id of each.
    pub async fn load_dependents(&mut self, id: &TaskId, after: i64, limit: usize) -> Result<Vec<(i64, TaskId)>> {
        let page = self.storage.dependents(id, after, limit).await?;
        self.load(page.iter().map(|(_, id)| id.clone()).collect::<Vec<_>>()).await.map(|()| page)
    }

    /// Loads all that have an open attempt, for a new leader. Gives the executor and application of each that is begun.
    pub async fn load_in_flight(&mut self) -> Result<Vec<(ExecutorId, AppName)>> {
        self.fetch(Lookup::Stopping).await?;
        // In parts, so that no query is long even if each block has only one task in flight.
        for blocks in self.tally.blocks(&IN_FLIGHT).chunks(64) {
            self.fetch(Lookup::InFlight(blocks)).await?;
        }
        let attempts = self.memory.in_flight().map(|running| running.attempt).filter(|attempt| attempt.claim.is_none());
        Ok(attempts.filter_map(|attempt| Some((attempt.owner.clone()?, attempt.app.clone()))).collect())
    }

    /// For each target, its next `count` ready tasks. One query loads all that are not in memory.
    pub async fn next_in_line(&mut self, wanted: &[(Target, usize)]) -> Result<Vec<Vec<TaskId>>> {
        let plans: Vec<_> =
            wanted.iter().map(|(target, count)| self.memory.queues_mut().plan(target, *count)).collect();
        let (queues, reads) = self.memory.queues().reads(plans.iter());
        if !reads.is_empty() {
            let mut found = HashMap::new();
            let rows = self.storage.tasks(Lookup::Queues(&reads)).await?;
            for StoredRow { row, .. } in &rows {
                let position = (row.place.due, row.definition.as_ref().map_or(0, |definition| definition.seq));
                let (count, last) = found.entry(row.place.queue.clone().unwrap_or_default()).or_insert((0, position));
                (*count, *last) = (*count + 1, position.max(*last));
            }
            self.take_rows(rows).await?;
            for (queue, read) in queues.iter().zip(reads) {
                let full = found.get(&read.queue).filter(|(count, _)| *count == read.limit);
                self.memory.queues_mut().read_until(queue, full.map(|(_, last)| *last));
            }
        }
        Ok(plans.iter().map(|plan| self.memory.queues().members(plan)).collect())
    }

    /// Loads the rows that `lookup` finds, and gives their ids in its order.
    pub async fn fetch(&mut self, lookup: Lookup<'_>) -> Result<Vec<TaskId>> {
        let rows = self.storage.tasks(lookup).await?;
        let ids = rows.iter().map(|row| row.row.id.clone()).collect();
        self.take_rows(rows).await.map(|()| ids)
    }

    async fn take_rows(&mut self, rows: Vec<StoredRow>) -> Result<()> {
        let inserted: Vec<_> = rows.into_iter().filter_map(|row| self.take_row(row)).collect();
        if inserted.is_empty() { Ok(()) } else { self.adopt_inserted(inserted).await }
    }

    /// Gives back a row that an application has inserted, which needs checks first.
    pub(super) fn take_row(&mut self, row: StoredRow) -> Option<Inserted> {
        let id = row.row.id.clone();
        if self.memory.contains(&id) {
            return None;
        }
        let Loaded { task, kind } = row.load();
        let counted_as = Some(self.tally.counted(task.app(), task.status, task.seq));
        match kind {
            RowKind::Task { inline } => {
                let saved = Saved { counted_as, place: None, inline, results: task.results.len() };
                self.memory.put(task, Some(saved));
            }
            RowKind::Inserted(outcome) => return Some(Inserted { draft: task, fault: outcome.err() }),
            RowKind::Damaged(error) => {
                let cause = error.within("the row was changed from outside");
                tracing::warn!(task_id = ?id.as_str(), %cause, "a row of the tasks table is not a valid task");
                self.memory.put(task, Some(Saved { counted_as, place: None, inline: 0, results: 1 }));
                let _ = self.update(&id, |task, cx| create::reject(task, cx, cause));
            }
        }
        None
    }
}

fn wake_position(task: &Task) -> Option<Position> {
    Some((task.wake_at?.millis(), task.seq))
}
