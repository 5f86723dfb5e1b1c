//! What one change of a task adds to the charts.

use std::time::Duration;

use baton_shared::{AppName, Label, Status, Timestamp, api::Counts};

use crate::{lifecycle::Task, scheduler::interface::ByMethod};

pub struct Happened {
    /// Its status before the change, and how many entries that has added to its history.
    pub status: Status,
    pub entries: usize,
    /// Set if an attempt began: how long it had been due.
    pub waited: Option<Duration>,
    pub has_ended: bool,
}

pub fn count(all: &mut ByMethod, task: &Task, happened: Happened, now: Timestamp) {
    let (mut counts, mut status) = (Counts::default(), happened.status);
    for record in task.history.range(task.history.len() - happened.entries..) {
        let is_new = std::mem::replace(&mut status, record.status) != record.status;
        counts.finished += u64::from(is_new && status == Status::Finished);
        counts.failed += u64::from(is_new && status == Status::Failed);
    }
    if let Some(waited) = happened.waited {
        (counts.started, counts.waited_ms) = (1, waited.as_millis() as u64);
    }
    if happened.has_ended
        && let Some(began) = task.history.iter().rfind(|record| record.status == Status::Executed)
    {
        (counts.ended, counts.ran_ms) = (1, now.since(began.at).as_millis() as u64);
    }
    if counts != Counts::default() {
        let app = task.spec.app_name.clone().unwrap_or_else(|| AppName::unchecked(""));
        let method = task.first_method().or(task.spec.commands.first().map(|stage| &stage.method));
        let method = method.cloned().unwrap_or_else(|| Label::unchecked(""));
        *all.entry((app, method)).or_default() += counts;
    }
}
