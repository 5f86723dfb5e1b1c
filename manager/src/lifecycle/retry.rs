//! A failure: whether the task is tried again, and after what delay.

use std::time::Duration;

use baton_shared::{Failure, Status, task::RestartPolicy};

use super::{Context, Rollback, Task};

const LONGEST_DELAY: Duration = Duration::from_secs(600);

/// Schedules a retry, or ends the run if the failure is permanent or no retries are left.
pub(super) fn fail(task: &mut Task, cx: &mut Context, failure: Failure) {
    let mut failure = failure.bounded();
    failure.stage = Some(task.subtask_group.as_ref().map_or(task.next_stage(), |group| group.stage));
    task.stop_waiting();
    if task.reverting().is_some() {
        revert_failed(task, failure);
    } else if failure.permanent || task.retries >= task.spec.max_retries() {
        task.begin_ending(Status::Failed, Some(failure));
    } else if restarts_from_first(task) && task.spec.commands.iter().any(|stage| stage.revert_call().is_some()) {
        // The next try has new idempotency keys, so nothing would undo what this one has done.
        task.set_status(cx.now, Status::Failed, Some(reason(&failure).into()));
        let pause_requested = task.pause_requested;
        task.begin_ending(Status::Idle, Some(failure));
        task.pause_requested = pause_requested;
    } else {
        schedule(task, cx, failure);
    }
}

fn restarts_from_first(task: &Task) -> bool {
    task.spec.restart_policy == Some(RestartPolicy::First)
}

pub(super) fn schedule(task: &mut Task, cx: &mut Context, failure: Failure) {
    task.due = cx.now + failure.retry_after.map_or_else(|| backoff(task, cx), |asked| asked.get());
    task.retry_pending = true;
    task.set_status(cx.now, Status::Failed, Some(reason(&failure).into()));
    task.exit_code = Some(failure.exit_code());
    task.error = Some(failure);
    if restarts_from_first(task) {
        start_over(task, cx);
    }
}

pub(super) fn start_over(task: &mut Task, cx: &mut Context) {
    task.renew_job(cx.new_label());
    (task.stage, task.subtask_group, task.map_cache) = (0, None, None);
}

/// A revert is never retried: the rollback stops there.
fn revert_failed(task: &mut Task, failure: Failure) {
    if task.ending().is_none() {
        task.begin_ending(Status::Failed, Some(failure.clone()));
    }
    task.rollback = Rollback::Failed(failure);
}

/// A failure in short, for the task's history.
pub(super) fn reason(failure: &Failure) -> String {
    format!("{:.160}", failure.to_string())
}

/// The delay before a retry, unless the failure asks for its own. It doubles with each retry, and up to a quarter is
/// added, so that tasks that failed together do not return together. A `retry_delay` above the cap is used unchanged.
fn backoff(task: &Task, cx: &mut Context) -> Duration {
    let first = task.spec.retry_delay();
    let doubled = first.saturating_mul(2u32.saturating_pow(task.retries)).min(LONGEST_DELAY);
    doubled.mul_f64(1.0 + cx.random.f64() / 4.0).min(LONGEST_DELAY).max(first)
}

/// Called before every try. It counts a pending retry, and clears what the last try or run left behind.
pub(super) fn begin_try(task: &mut Task) {
    task.retries = task.retries.saturating_add(std::mem::take(&mut task.retry_pending).into());
    if task.results.len() > task.stage as usize {
        task.results.truncate(task.stage as usize);
        task.unsaved.results = true;
    }
    if task.stage == 0 && task.subtask_group.is_none() {
        task.subtasks_after = None;
    }
    task.skipped.retain(|stage| *stage < task.stage);
    (task.error, task.exit_code, task.progress) = (None, None, None);
    task.rollback = Rollback::NotStarted;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::Routing;

    #[test]
    fn the_delay_doubles_up_to_ten_minutes() {
        let routing = Routing { own: "m".parse().unwrap(), routes: Vec::new(), advertised: [].into(), embedded: false };
        let mut cx = Context::new(routing, None, 1, 7);
        for (retries, least, most) in [(0, 1.0, 1.25), (3, 8.0, 10.0), (10, 600.0, 600.0), (u32::MAX, 600.0, 600.0)] {
            let seconds = backoff(&Task { retries, ..Task::default() }, &mut cx).as_secs_f64();
            assert!((least..=most).contains(&seconds), "{retries}: {seconds}");
        }
    }
}
