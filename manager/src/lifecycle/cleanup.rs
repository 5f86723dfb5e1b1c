//! Calling a cancelled function once more, so that it can tidy up. Meanwhile it runs, waits and is retried like any other.

use baton_shared::{Failure, Json, Label, Status, api::Step, wire::CANCELLED_STEP};

use super::{Cleanup, Context, Move, Phase, Rollback, Task, steps, stop, wait};

/// For a task that is ending, and whose last attempt and subtasks have stopped.
pub(super) fn is_due(task: &Task) -> bool {
    // A library makes a record before the first step or wait. Any other handler would do all its work again.
    may_follow(task) && task.steps.in_stage() > 0
}

/// Whether it depends on what the task's last attempt has done.
pub(super) fn may_follow(task: &Task) -> bool {
    task.phase == Phase::Ending { outcome: Status::Cancelled, reverting: None }
        && task.cleanup == Cleanup::NotStarted
        && !task.is_discarded
        && task.spec.cleanup.is_some_and(|time| !time.get().is_zero())
}

pub(super) fn begin(task: &mut Task, cx: &Context) -> Move {
    let why = task.error.as_ref().map(|error| error.message.clone()).unwrap_or_default();
    wait::drop_if(task, |_| true);
    let (name, error) = (Label::unchecked(CANCELLED_STEP), Some(Failure::new(Failure::CANCELLED, &why)));
    let (stage, result) = (task.stage, Json::null());
    steps::append(task, Step { name, stage, result, error, started_at: cx.now, finished_at: cx.now });
    task.move_to(cx.now, Status::Cancelled, format!("{why}; it now cleans up"));
    (task.retries, task.stage_retries, task.restarts, task.steps.needs_waits) = (0, None, 0, true);
    (task.phase, task.due, task.cleanup) = (Phase::Active, cx.now, Cleanup::Running { why, until: None });
    Move::Changed
}

/// An executor has begun it. The time before that does not count, since a backlog must not skip a cleanup.
pub(super) fn start_clock(task: &mut Task, cx: &Context) {
    if let Cleanup::Running { until, .. } = &mut task.cleanup {
        until.get_or_insert(cx.now + task.spec.cleanup.unwrap_or_default().get());
    }
}

/// Ends a cleanup that has run out of time.
pub(super) fn tend(task: &mut Task, cx: &mut Context) {
    let Cleanup::Running { until: Some(until), .. } = task.cleanup else { return };
    if until > cx.now {
        return task.wake(until);
    }
    stop::stop_attempt(task, cx);
    let message = format!("its cleanup had not ended after {}", task.spec.cleanup.unwrap_or_default());
    end(task, Some(Failure::new(Failure::TIMEOUT, message)));
}

/// The task goes on to its end. A function that lets its cancellation pass has done all that it should.
pub(super) fn end(task: &mut Task, failure: Option<Failure>) {
    let Cleanup::Running { why, .. } = std::mem::replace(&mut task.cleanup, Cleanup::Over) else { return };
    let mut cancelled = Failure::new(Failure::CANCELLED, why);
    cancelled.stage = Some(task.stage);
    task.begin_ending(Status::Cancelled, Some(cancelled));
    if let Some(failure) = failure.filter(|failure| !is_the_cancellation(failure)) {
        task.rollback = Rollback::Failed(failure);
    }
}

pub(super) fn is_the_cancellation(failure: &Failure) -> bool {
    failure.kind.eq_ignore_ascii_case(Failure::CANCELLED)
}
