//! Brings tasks from SQL to the desk. A task that is already there is newer than its row, and stays.

use baton_shared::{Label, TaskId};

use super::{Input, Request, Scheduler, Submission, desk::Saved, inserted::Inserted};
use crate::{
    lifecycle::create,
    store::{Ledger, Loaded, Lookup, Result, RowKind, StoredRow},
};

impl<L: Ledger> Scheduler<L> {
    /// The ids of the rows that `lookup` finds, in its order.
    pub(super) async fn fetch(&mut self, lookup: Lookup<'_>) -> Result<Vec<TaskId>> {
        let rows = self.ledger.tasks(lookup).await?;
        let ids = rows.iter().map(|row| row.row.id.clone()).collect();
        self.take_rows(rows).await.map(|()| ids)
    }

    pub(super) async fn take_rows(&mut self, rows: Vec<StoredRow>) -> Result<()> {
        let inserted: Vec<_> = rows.into_iter().filter_map(|row| self.take_row(row)).collect();
        if inserted.is_empty() { Ok(()) } else { self.take_up(inserted).await }
    }

    /// Gives back a row that an application has inserted, which needs checks first.
    pub(super) fn take_row(&mut self, row: StoredRow) -> Option<Inserted> {
        let id = row.row.id.clone();
        if self.desk.entries.contains_key(&id) {
            return None;
        }
        let Loaded { task, kind } = row.load();
        let counted_as = Some(self.tally.counted(task.app(), task.status, task.seq));
        match kind {
            RowKind::Task { inline } => {
                let saved = Saved { counted_as, place: None, inline, results: task.results.len() };
                self.desk.put(task, Some(saved));
            }
            RowKind::Inserted(outcome) => return Some(Inserted { draft: task, fault: outcome.err() }),
            RowKind::Damaged(error) => {
                let cause = error.within("the row was changed from outside");
                tracing::warn!(task_id = ?id.as_str(), %cause, "a row of the tasks table is not a valid task");
                self.desk.put(task, Some(Saved { counted_as, place: None, inline: 0, results: 1 }));
                let _ = self.update(&id, |task, cx| create::reject(task, cx, cause));
            }
        }
        None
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
}
