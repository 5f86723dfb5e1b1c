//! Builds a cycle's [`Commit`], with each changed row in it once, and has storage write it as one transaction.

use std::time::Duration;

use baton_shared::{TaskId, json};

use super::{
    FLUSH_DELAY, Tasks,
    entry::{Deleted, Dirty, RowsBeside, Saved},
    failures::Failed,
    value_cache::ValueCache,
};
use crate::{
    lifecycle::RUN_ROWS,
    scheduler::interface::{Output, kind},
    store::{
        Commit, LogRow, OutputRow, Result, RunRow, StepRow, Storage, TaskRow,
        shared_values::{self, Reference, Slot, Value},
    },
};

/// Results are rewritten with their task's row while they total no more than this. After that, each new one goes to
/// `baton_results` until the task ends, so that a stage's write does not grow with the stages before it.
const INLINE_BYTES: usize = 1_024;

impl<S: Storage> Tasks<S> {
    /// With `is_flush`, the changes that could wait are written too.
    pub async fn save(
        &mut self,
        is_flush: bool,
        watched: &(dyn Fn(&TaskId) -> bool + Sync),
        output: &mut Output,
    ) -> Result<()> {
        let (touched, mut commit) = (self.memory.take_touched(), std::mem::take(&mut self.commit));
        for id in &touched {
            self.add_to_commit(id, if is_flush { Dirty::AtFlush } else { Dirty::Now }, &mut commit, output);
        }
        // A rate limit's counts are saved no later than the tasks that they count, so that a restart cannot exceed it.
        if is_flush || !commit.is_empty() {
            for (name, stored) in self.memory.unsaved_apps() {
                commit.registry.insert((kind::APP, name.to_string()), Some(json::to_text(stored)));
            }
            for (key, stored) in self.memory.rate_keys().take_unsaved() {
                commit.registry.insert((kind::RATE, key.to_string()), stored.map(json::to_text));
            }
        }
        commit.failures = std::mem::take(&mut self.context.failures);
        output.failures.clone_from(&commit.failures);
        commit.links = self.links().take_changes();
        for (list, after) in self.links().take_unsaved() {
            commit.registry.insert((kind::WAKING, list.to_string()), after.map(|after| after.to_string()));
        }
        if self.links().has_wakings() {
            self.continue_in(Duration::ZERO);
        }
        commit.tally = self.tally.take_row();
        if !commit.notifications.is_empty() {
            commit.webhooks.clone_from(&self.settings.webhooks);
            output.notified = true;
        }
        if !commit.is_empty() || (is_flush && self.must_check_lease) {
            self.storage.commit(self.epoch, commit).await?;
            self.must_check_lease = false;
        }
        self.memory.end_cycle(touched, |task| output.ended.extend(watched(&task.id).then(|| task.view())));
        if self.memory.unsaved().any(|task| !task.has_only_begun()) {
            self.flush_within(FLUSH_DELAY);
        } else if self.memory.unsaved().next().is_some() {
            self.flush_soon();
        }
        (self.left_out, self.event_ids) = Default::default();
        self.values.sweep_if_large();
        (output.waits, output.activity) = (self.memory.take_waits(), self.memory.take_activity());
        Ok(())
    }

    /// Adds a task's row to the commit, if it is at least this dirty.
    fn add_to_commit(&mut self, id: &TaskId, least: Dirty, commit: &mut Commit, output: &mut Output) {
        let Some(entry) = self.memory.entry_mut(id).filter(|entry| entry.dirty >= least) else { return };
        let task = &mut entry.task;
        let is_stored = entry.saved.is_some();
        let mut saved = entry.saved.take().unwrap_or_default();
        entry.dirty = Dirty::No;
        if let Some(counted) = &saved.counted_as {
            self.tally.add(counted, -1);
        }
        saved.failed.take().into_iter().for_each(|failed| self.failures.remove(&failed));
        let is_deleted = entry.deleted == Deleted::Yes;
        if entry.deleted != Deleted::No {
            commit.drop_links_and_notifications.push(id.clone());
        }
        let size = task.results.iter().map(|result| result.text().len()).sum::<usize>();
        let is_complete = task.is_done() || task.results.len() as u32 >= task.stages();
        let row_lacks_results = task.results.len() != saved.inline;
        let rewrite_results = task.unsaved.results || (row_lacks_results && (is_complete || size <= INLINE_BYTES));
        if (rewrite_results || is_deleted) && saved.results > saved.inline {
            commit.drop_extra_results.push(id.clone());
        }
        let beside = if is_deleted { RowsBeside::default() } else { RowsBeside::of(task) };
        beside.drop_rest(saved.beside, id, commit);
        let shared = if is_deleted { Vec::new() } else { shared_values::take_out(task) };
        let references = share(&shared, task.seq, &mut saved, &mut self.values, commit);
        if is_deleted {
            commit.deletes.extend(is_stored.then(|| id.clone()));
            return;
        }
        let new = (beside.steps - task.unsaved.steps.len() as u32..).zip(std::mem::take(&mut task.unsaved.steps));
        commit.steps.extend(new.map(|(number, step)| StepRow::new(id.clone(), number, step)));
        commit.logs.extend(task.unsaved.logs.iter().map(|report| LogRow::new(id.clone(), report)));
        commit.output.extend(task.unsaved.output.iter().map(|report| OutputRow::new(id.clone(), report)));
        let state = task.output.as_ref().and_then(|output| output.state).zip(task.unsaved.state.as_ref());
        commit.output.extend(state.map(|((entry, _), state)| OutputRow::of_state(id.clone(), entry, state)));
        commit.runs.extend(task.unsaved.runs.iter().rev().take(RUN_ROWS as usize).map(|run| RunRow::new(task, run)));
        if rewrite_results {
            saved.inline = task.results.len();
        } else {
            let new = (0..).zip(&task.results).skip(saved.results);
            commit.extra_results.extend(new.map(|(stage, result)| (id.clone(), stage, result.clone())));
        }
        let row =
            TaskRow { shared: references, ..TaskRow::of(task, saved.place.as_ref(), rewrite_results, saved.inline) };
        shared.into_iter().for_each(|(slot, value)| shared_values::put_back(task, slot, value));
        saved.permit.clone_from(&row.place.permit);
        if row.has_moved {
            saved.place = Some(row.place.clone());
        }
        if is_stored { &mut commit.updates } else { &mut commit.inserts }.push(row);

        let counted = self.tally.counted(task.app(), task.status, task.seq);
        self.tally.add(&counted, 1);
        saved.failed = Failed::of(task).inspect(|failed| self.failures.add(failed));
        let first = output.changes.len();
        output.changes.extend(task.unsaved_changes(&counted.app));
        for change in &output.changes[first..] {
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
        self.next_wake = self.next_wake.into_iter().chain(task.wake_at.map(|at| (at.millis(), task.seq))).min();
        task.unsaved = Default::default();
        entry.deleted = Deleted::No;
        entry.saved = Some(Saved { counted_as: Some(counted), results: task.results.len(), beside, ..saved });
    }
}

/// Adds to the commit what has changed in the shared values that a task uses, and gives its column `shared`.
fn share(
    values: &[(Slot, Value)],
    seq: i64,
    saved: &mut Saved,
    cache: &mut ValueCache,
    commit: &mut Commit,
) -> Option<String> {
    let (mut before, mut references) = (std::mem::take(&mut saved.values), Vec::new());
    for (slot, value) in values {
        let (digest, bytes) = cache.identify(value);
        let user = (digest.clone(), seq);
        if saved.values.insert(user.clone()) && !before.remove(&user) {
            cache.add_user(digest.clone(), value, seq, commit);
        }
        references.push(Reference(*slot, digest, bytes));
    }
    before.into_iter().for_each(|(digest, seq)| cache.remove_user(digest, seq, commit));
    (!references.is_empty()).then(|| json::to_text(&references))
}
