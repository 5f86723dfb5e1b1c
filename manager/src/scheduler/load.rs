//! Brings tasks from SQL to the desk. A task that is already there is newer than its row, and stays.

use std::time::Duration;

use baton_shared::{Label, TaskId};

use super::{Input, Request, STEP, Scheduler, Submission, desk::Saved};
use crate::{
    lifecycle::create,
    store::{Ledger, Loaded, Lookup, Result, RowKind, StoredRow},
};

impl<L: Ledger> Scheduler<L> {
    /// The ids of the rows that `lookup` finds, in its order.
    pub(super) async fn fetch(&mut self, lookup: Lookup<'_>) -> Result<Vec<TaskId>> {
        let rows = self.ledger.tasks(lookup).await?;
        Ok(rows.into_iter().map(|row| self.take_row(row)).collect())
    }

    pub(super) fn take_row(&mut self, row: StoredRow) -> TaskId {
        let id = row.row.id.clone();
        if self.desk.entries.contains_key(&id) {
            return id;
        }
        let Loaded { task, kind } = row.load();
        let counted_as = Some(self.tally.counted(task.app(), task.status, task.seq));
        let invalid = match kind {
            RowKind::Task { inline } => {
                let saved = Saved { counted_as, place: None, inline, results: task.results.len() };
                self.desk.put(task, Some(saved));
                return id;
            }
            RowKind::Inserted(outcome) => {
                self.desk.put(task, Some(Saved::default()));
                outcome.err()
            }
            RowKind::Damaged(error) => {
                self.desk.put(task, Some(Saved { counted_as, place: None, inline: 0, results: 1 }));
                Some(error.within("the row was changed from outside"))
            }
        };
        let _ = match invalid {
            Some(cause) => {
                tracing::warn!(task_id = ?id.as_str(), %cause, "a row of the tasks table is not a valid task");
                self.update(&id, |task, cx| create::reject(task, cx, cause))
            }
            None => self.update(&id, create::start),
        };
        id
    }

    pub(super) async fn load(&mut self, ids: impl IntoIterator<Item = TaskId>) -> Result<()> {
        // Each counts as absent until its row turns up, which also leaves out repeats.
        let is_unknown = |id: &TaskId| !self.desk.entries.contains_key(id) && self.desk.absent.insert(id.clone());
        let unknown: Vec<_> = ids.into_iter().filter(is_unknown).collect();
        if !unknown.is_empty() {
            self.fetch(Lookup::Ids(&unknown)).await?;
        }
        Ok(())
    }

    pub(super) async fn load_keys(&mut self, mut keys: Vec<Label>) -> Result<()> {
        keys.retain(|key| self.desk.known_keys.insert(key.clone()));
        if !keys.is_empty() {
            self.fetch(Lookup::UniqueKeys(&keys)).await?;
        }
        Ok(())
    }

    /// Loads the tasks that these might repeat or depend on.
    pub(super) async fn load_for(&mut self, batch: Vec<&Submission>) -> Result<()> {
        let (mut ids, mut keys) = (Vec::new(), Vec::new());
        for Submission { id, fingerprint, spec } in batch {
            ids.extend(fingerprint.as_ref().map(|_| id).into_iter().chain(spec.depends_on()).cloned());
            keys.extend(spec.unique_key.clone());
        }
        self.load(ids).await?;
        self.load_keys(keys).await
    }

    /// One query for the whole cycle, in place of one for each request.
    pub(super) async fn prefetch(&mut self, inputs: &[Input]) -> Result<()> {
        let (mut subjects, mut submissions) = (Vec::new(), Vec::new());
        for input in inputs {
            match input {
                Input::Create(submission) | Input::Request(_, Request::Submit(submission)) => {
                    submissions.push(&**submission)
                }
                Input::Request(_, request) => subjects.extend(request.subject().cloned()),
                _ => {}
            }
        }
        self.load(subjects).await?;
        self.load_for(submissions).await
    }

    /// Takes up rows that applications have inserted. They are found by having no shelf, so a late commit is no harm.
    pub(super) async fn refresh(&mut self) -> Result<()> {
        if self.steady >= self.next_refresh {
            let more = self.fetch(Lookup::Inserted { limit: STEP }).await?.len() == STEP;
            // Twice in each `refresh_rate`, so that such a task has started, and not only been seen, within one.
            self.next_refresh =
                self.steady + if more { Duration::ZERO } else { self.settings.manager.refresh_rate.get() / 2 };
            self.requests_waiting = true;
        }
        Ok(())
    }
}
