//! The end of a run: subtasks stop, stages are reverted, and then everyone who waits for it is told.

use baton_shared::{Failure, Json, Status, TaskId, TaskSpec, api::Notification, json::Entries};
use serde::Serialize;

use super::{
    Chore, Context, Effect, Event, Task,
    advance::{Step, may_start},
    create,
};

/// Settles how the run ends. It is done once `step` has nothing left to wait for.
pub(super) fn end(task: &mut Task, outcome: Status, failure: Option<Failure>) -> Step {
    task.exit_code = Some(failure.as_ref().map_or(0, Failure::exit_code));
    task.error = failure.map(Failure::bounded);
    task.ending = Some(outcome);
    (task.wait, task.undo, task.scratch) = (None, None, None);
    (task.pause, task.retrying) = (false, false);
    Step::Moved
}

/// For a history entry.
pub(super) fn reason(failure: &Failure) -> String {
    format!("{:.160}", failure.to_string())
}

pub(super) fn step(task: &mut Task, cx: &mut Context, outcome: Status) -> Step {
    let revertible =
        |stage: &u32| task.spec.commands.get(*stage as usize).is_some_and(|stage| stage.revert_call().is_some());
    let reverts = outcome != Status::Finished && task.revert_error.is_none();
    let last_attempt_matters = reverts && task.flight.is_some() && (0..task.stages()).any(|stage| revertible(&stage));
    if last_attempt_matters || task.family.as_ref().is_some_and(|family| family.open > 0) {
        let reason = task.error.as_ref().map(reason).unwrap_or_default();
        task.turn(cx, if task.undo.is_some() { Status::Suspended } else { outcome }, reason);
        return Step::Rests;
    }
    match (0..task.reached).rev().filter(|stage| reverts && !task.skipped.contains(stage)).find(revertible) {
        Some(stage) => {
            if task.undo.is_none() {
                // What is left of the run's allowance for lost executors may be nothing, and reverting needs its own.
                (task.restarts, task.due) = (0, cx.now);
            }
            task.undo = Some(stage);
            let cause = task.error.as_ref().map(reason).unwrap_or_default();
            task.turn(cx, Status::Suspended, format!("to revert stage {stage}, after {cause}"));
            if may_start(task, cx) { Step::Ready } else { Step::Rests }
        }
        None => conclude(task, cx, outcome),
    }
}

pub(super) fn stage_reverted(task: &mut Task, cx: &Context, stage: u32) {
    task.reached = stage;
    if task.ending.is_none() {
        task.undo = None;
        task.turn(cx, Status::Suspended, "its interrupted stage is reverted");
    }
}

/// A revert that fails stops there.
pub(super) fn revert_failed(task: &mut Task, failure: Failure) {
    if task.ending.is_none() {
        end(task, Status::Failed, Some(failure.clone()));
    }
    task.revert_error = Some(failure);
}

fn conclude(task: &mut Task, cx: &mut Context, outcome: Status) -> Step {
    task.reverted = task.undo.take().is_some() && task.revert_error.is_none();
    (task.ending, task.done, task.finished_at) = (None, true, Some(cx.now.millis()));
    task.set_status(cx, outcome, task.error.as_ref().map(|failure| reason(failure).into()));
    // The results on show may be the last run's, if this one ended before it began.
    let result = task.results.get(..task.stage as usize).unwrap_or_default();

    let callback = if outcome == Status::Finished { &task.spec.on_success } else { &task.spec.on_failure };
    if let Some(callback) = callback {
        let parent = Ended { id: &task.id, status: outcome, result, error: &task.error };
        cx.effects.push(Effect::Submit(with_parent(callback, &parent, &task.spec), task.spec.app_name.clone()));
    }
    if let Some(next) = task.spec.next_task.clone().filter(|_| outcome == Status::Finished) {
        cx.effects.push(Effect::Tell(next, Event::Follow));
    }
    if task.spec.notify == Some(true) {
        let notification = Notification {
            id: cx.next_seq().to_string(),
            task_id: task.id.clone(),
            job_id: task.job_id.clone(),
            app_name: task.spec.app_name.as_ref().map(ToString::to_string),
            user_id: task.spec.user_id.clone(),
            status: outcome,
            exit_code: task.exit_code,
            result: result.last().cloned(),
            error: task.error.clone(),
            created_at: cx.now,
            read: false,
        };
        cx.effects.push(Effect::Notify(Box::new(notification)));
    }
    if std::mem::take(&mut task.has_dependents) {
        task.chores.push_back(Chore::TellDependents { after: 0, status: outcome });
    }
    Step::Moved
}

#[derive(Serialize)]
struct Ended<'a> {
    id: &'a TaskId,
    status: Status,
    result: &'a [Json],
    error: &'a Option<Failure>,
}

fn with_parent(callback: &TaskSpec, parent: &Ended, of: &TaskSpec) -> Box<TaskSpec> {
    let mut spec = Box::new(callback.clone());
    spec.kws = Some(spec.kws.take().unwrap_or_default().merged(&Json::of(&Entries(vec![("parent", parent)]))));
    spec.traceparent = spec.traceparent.take().or_else(|| of.traceparent.clone());
    spec
}

/// The next time is counted from the end of the run, so runs never overlap and missed times give one run.
pub(super) fn restart_cron(task: &mut Task, cx: &mut Context) -> Step {
    let repeats = task.spec.enabled() && task.status != Status::Cancelled;
    match repeats.then(|| create::next_by_cron(&task.spec, cx.now)).flatten() {
        Some(next) => {
            create::new_run(task, cx, next, "its next time by cron");
            Step::Moved
        }
        None => Step::Rests,
    }
}
