//! The last attempt of each task that has lately been deleted. A report names only a task and an attempt, so a new task
//! with the same id must count its attempts on from there, or it would take the old one's reports for its own.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use baton_shared::{Status, TaskId, Timestamp};

use crate::lifecycle::Task;

/// After its one attempt has reported its end, only a repeat of that report can come.
const AFTER_A_CLEAN_END: Duration = Duration::from_secs(60);
/// An executor that was frozen or cut off can report much later.
const OTHERWISE: Duration = Duration::from_secs(24 * 3_600);
/// Past this, those that would be forgotten soonest are forgotten at once.
const MOST: usize = 100_000;

/// The attempt, and until when it is remembered. It is stored so in the registry.
pub type LastAttempt = (u32, Timestamp);

#[derive(Default)]
pub struct DeletedIds {
    attempts: HashMap<TaskId, LastAttempt>,
    by_time: BTreeSet<(Timestamp, TaskId)>,
}

impl DeletedIds {
    /// What to remember of a task that is being deleted, if any report on it could still come.
    pub fn of(task: &Task, now: Timestamp) -> Option<LastAttempt> {
        let is_clean = task.attempt == 1 && task.status == Status::Finished;
        let ended = task.times.finished.filter(|_| task.is_done()).unwrap_or(now);
        let until = ended + if is_clean { AFTER_A_CLEAN_END } else { OTHERWISE };
        (task.attempt > 0 && until > now).then_some((task.attempt, until))
    }

    pub fn last_attempt(&self, id: &TaskId) -> u32 {
        if self.attempts.is_empty() { 0 } else { self.attempts.get(id).map_or(0, |(attempt, _)| *attempt) }
    }

    pub fn remember(&mut self, id: TaskId, last: LastAttempt) {
        if let Some((_, until)) = self.attempts.insert(id.clone(), last) {
            self.by_time.remove(&(until, id.clone()));
        }
        self.by_time.insert((last.1, id));
    }

    pub fn take_expired(&mut self, now: Timestamp) -> Vec<TaskId> {
        let mut expired = Vec::new();
        while self.by_time.first().is_some_and(|(until, _)| *until <= now || self.attempts.len() > MOST)
            && let Some((_, id)) = self.by_time.pop_first()
        {
            self.attempts.remove(&id);
            expired.push(id);
        }
        expired
    }
}
