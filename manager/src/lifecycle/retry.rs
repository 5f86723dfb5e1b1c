//! A failure: whether the task is tried again, and after what delay.

use std::time::Duration;

use baton_shared::{Failure, Span, Status};

use super::{Context, Rollback, StageRetries, Task, cleanup, steps};

/// Schedules a retry, or ends the run if the failure is permanent or no retries are left.
pub(super) fn fail(task: &mut Task, cx: &mut Context, failure: Failure) {
    let mut failure = failure.bounded();
    failure.stage = Some(task.failing_stage());
    count_for_stage(task);
    task.stop_waiting();
    task.steps.lingering = None;
    let is_final = failure.permanent || task.retries >= task.max_retries();
    if task.reverting().is_some() {
        revert_failed(task, failure);
    } else if task.is_cleaning_up() {
        // A retry from the first stage would do the cancelled work again.
        if is_final || task.restarts_from_first() || cleanup::is_the_cancellation(&failure) {
            return cleanup::end(task, Some(failure));
        }
        task.due = cx.now + failure.retry_after.map_or_else(|| backoff(task, cx), Span::get);
        task.retry_pending = true;
    } else if is_final {
        task.begin_ending(Status::Failed, Some(failure));
    } else if task.restarts_from_first() && task.spec.commands.iter().any(|stage| stage.revert_call().is_some()) {
        // The next try has new idempotency keys, so nothing would undo what this one has done.
        task.set_status(cx.now, Status::Failed, Some(reason(&failure).into()));
        let pause_requested = task.pause_requested;
        task.begin_ending(Status::Idle, Some(failure));
        task.pause_requested = pause_requested;
    } else {
        schedule(task, cx, failure);
    }
}

/// Makes `retries` the count that applies now: a stage with its own `max_retries` has one of its own. With `FIRST`, a
/// retry comes to that stage afresh, so there the count must go on or the task would never end.
fn count_for_stage(task: &mut Task) {
    let has_own =
        |stage: &u32| task.spec.commands.get(*stage as usize).is_some_and(|stage| stage.max_retries.is_some());
    let stage = Some(task.failing_stage()).filter(|stage| has_own(stage) && !task.restarts_from_first());
    if task.reverting().is_none() && task.stage_retries.map(|counted| counted.stage) != stage {
        let of_task = task.stage_retries.map_or(task.retries, |counted| counted.of_task);
        task.stage_retries = stage.map(|stage| StageRetries { stage, of_task });
        task.retries = if stage.is_some() { 0 } else { of_task };
    }
}

pub(super) fn schedule(task: &mut Task, cx: &mut Context, failure: Failure) {
    task.due = cx.now + failure.retry_after.map_or_else(|| backoff(task, cx), |asked| asked.get());
    task.retry_pending = true;
    task.set_status(cx.now, Status::Failed, Some(reason(&failure).into()));
    task.exit_code = Some(failure.exit_code());
    task.error = Some(failure);
    if task.restarts_from_first() {
        start_over(task, cx);
    }
}

pub(super) fn start_over(task: &mut Task, cx: &mut Context) {
    task.renew_job(cx.new_label());
    task.stage = 0;
    steps::end_run(task);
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

/// The delay before a retry, unless the failure asks for its own.
fn backoff(task: &Task, cx: &mut Context) -> Duration {
    let own = task.spec.commands.get(task.failing_stage() as usize).and_then(|stage| stage.retry_delay);
    baton_shared::backoff(own.map_or(task.spec.retry_delay(), Span::get), task.retries, cx.random.f64())
}

/// Called before every try. It counts a pending retry, and clears what the last try or run left behind.
pub(super) fn begin_try(task: &mut Task) {
    count_for_stage(task);
    steps::begin_try(task);
    if task.spec.cron.is_some() {
        task.times.scheduled.get_or_insert(task.due);
    }
    task.retries = task.retries.saturating_add(std::mem::take(&mut task.retry_pending).into());
    if task.results.len() > task.stage as usize {
        task.results.truncate(task.stage as usize);
        task.unsaved.results = true;
    }
    if task.stage == 0 && task.groups.is_empty() && task.steps.all.count == 0 {
        task.subtasks_after = None;
    }
    task.skipped.retain(|stage| *stage < task.stage);
    if !task.is_cleaning_up() {
        (task.error, task.exit_code, task.progress) = (None, None, None);
    }
    task.rollback = Rollback::NotStarted;
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::Routing;

    #[test]
    fn the_delay_doubles_up_to_ten_minutes() {
        let routing = Routing::new("m".parse().unwrap(), Vec::new(), false);
        let mut cx = Context::new(routing, Default::default(), 1, 7);
        for (retries, least, most) in [(0, 1.0, 1.25), (3, 8.0, 10.0), (10, 600.0, 600.0), (u32::MAX, 600.0, 600.0)] {
            let seconds = backoff(&Task { retries, ..Task::default() }, &mut cx).as_secs_f64();
            assert!((least..=most).contains(&seconds), "{retries}: {seconds}");
        }
    }
}
