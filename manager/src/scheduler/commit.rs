//! Writes each changed row once, in one transaction, and lets go of what need not stay in memory.

use baton_shared::{TaskId, json};

use super::{
    Output, SETTLE, Scheduler,
    desk::{Dirty, Saved},
    kind,
};
use crate::store::{Ledger, Result, TaskRow};

/// While a task's results are this small they are all rewritten with its row. Past it, each new one is stored beside
/// the row until the last, so a stage's write does not grow with those before it.
const INLINE_BYTES: usize = 1_024;

impl<L: Ledger> Scheduler<L> {
    pub(super) async fn save(&mut self, watched: &(dyn Fn(&TaskId) -> bool + Sync)) -> Result<Output> {
        let settles = self.settle_at.take_if(|at| *at <= self.steady).is_some();
        self.reply();
        let touched = std::mem::take(&mut self.desk.touched);
        let written = if settles { Dirty::Soon } else { Dirty::Now };
        for id in &touched {
            self.write(id, written);
        }
        if settles {
            self.confirm();
            self.output.receipts = std::mem::take(&mut self.unsettled);
        }
        // A start that a rate limit has counted must be stored no later than the task's own change.
        if settles || !self.commit.is_empty() {
            for (name, app) in self.desk.apps.iter_mut().filter(|(_, app)| app.is_dirty) {
                self.commit.registry.insert((kind::APP, name.to_string()), Some(json::to_text(&app.stored)));
                app.is_dirty = false;
            }
        }
        let mut commit = std::mem::take(&mut self.commit);
        commit.tally = self.tally.take_row();
        if !commit.notifications.is_empty() {
            commit.webhooks.clone_from(&self.settings.webhooks);
            self.output.notified = true;
        }
        // A deposed manager takes its successor's reports for stale ones. It must find out before it acknowledges them.
        if !commit.is_empty() || (settles && self.unfenced) {
            self.ledger.commit(self.epoch, commit).await?;
            self.unfenced = false;
        }
        self.clear_desk(touched, watched);
        self.output.waits = std::mem::take(&mut self.desk.waits);
        Ok(std::mem::take(&mut self.output))
    }

    fn write(&mut self, id: &TaskId, least: Dirty) {
        let Some(entry) = self.desk.entries.get_mut(id).filter(|entry| entry.dirty >= least) else { return };
        let (task, commit) = (&mut entry.task, &mut self.commit);
        let is_stored = entry.saved.is_some();
        let mut saved = entry.saved.take().unwrap_or_default();
        entry.dirty = Dirty::No;
        if let Some(counted) = &saved.counted_as {
            self.tally.add(counted, -1);
        }
        let is_deleted = entry.deleted == Some(true);
        if entry.deleted.is_some() {
            commit.forget.push(id.clone());
        }
        let size = task.results.iter().map(|result| result.text().len()).sum::<usize>();
        let is_complete = task.done || task.results.len() as u32 >= task.stages();
        let is_behind = task.results.len() != saved.inline;
        let rewrites = task.unsaved.results || (is_behind && (is_complete || size <= INLINE_BYTES));
        if (rewrites || is_deleted) && saved.results > saved.inline {
            commit.unspills.push(id.clone());
        }
        if is_deleted {
            commit.deletes.extend(is_stored.then(|| id.clone()));
            return;
        }
        if rewrites {
            saved.inline = task.results.len();
        } else {
            let new = (0..).zip(&task.results).skip(saved.results);
            commit.spills.extend(new.map(|(stage, result)| (id.clone(), stage, result.clone())));
        }
        let row = TaskRow::of(task, saved.place.as_ref(), rewrites, saved.inline);
        if row.has_moved {
            saved.place = Some(row.place.clone());
        }
        if is_stored { &mut commit.updates } else { &mut commit.inserts }.push(row);

        let counted = self.tally.counted(task.app(), task.status, task.seq);
        self.tally.add(&counted, 1);
        let first = self.output.changes.len();
        self.output.changes.extend(task.unsaved_changes(&counted.app));
        for change in &self.output.changes[first..] {
            let (task_id, job_id, attempt, stage) = (id.as_str(), task.job_id.as_str(), change.attempt, change.stage);
            tracing::debug!(
                task_id,
                job_id,
                attempt,
                stage,
                status = change.status.as_str(),
                reason = change.reason,
                "status changed"
            );
        }
        if let Some(activity) = task.spec.app_name.as_ref().and_then(|name| self.desk.apps.get_mut(name)) {
            self.output.changes[first..].iter().for_each(|change| activity.record(change.status, self.cx.now));
        }
        self.next_wake = self.next_wake.into_iter().chain(task.wake_at.map(|at| (at.millis(), task.seq))).min();
        task.unsaved = Default::default();
        entry.deleted = None;
        entry.saved = Some(Saved { counted_as: Some(counted), results: task.results.len(), ..saved });
    }

    fn clear_desk(&mut self, touched: Vec<TaskId>, watched: &dyn Fn(&TaskId) -> bool) {
        for id in touched {
            let Some(entry) = self.desk.entries.get_mut(&id) else { continue };
            entry.is_touched = entry.dirty != Dirty::No;
            let (task, is_deleted) = (&entry.task, entry.deleted.is_some());
            if entry.is_touched {
                self.settle_at.get_or_insert(self.steady + SETTLE);
                self.desk.touched.push(id);
                continue;
            }
            if task.done && !is_deleted && watched(&id) {
                self.output.ended.push(task.view());
            }
            // A parent hears from each of its subtasks, and may be large, so it is not read again every time.
            let stays = task.flight.is_some() || (task.scratch.is_some() && task.queue.is_none());
            if is_deleted || !stays {
                self.desk.evict(&id);
            }
        }
        for queue in self.desk.read_queues.drain() {
            self.desk.lanes.committed(&queue);
        }
        self.desk.absent.clear();
        self.desk.known_keys.clear();
    }
}
