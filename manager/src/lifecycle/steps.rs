//! Recording and forgetting the steps of a durable function.

use baton_shared::{Failure, Json, api::Step, task::OnResume, wire::check_step};

use super::{Context, FailedWait, StepCount, Steps, Task, WaitingStep};

/// Whether the run has room for a step with this result.
pub(super) fn check_room(task: &Task, name: &str, result: &Json) -> Result<(), Failure> {
    check_step(name, result, task.steps.all.count, task.result_bytes())
}

pub(super) fn record(task: &mut Task, step: Step) -> Result<(), Failure> {
    check_room(task, &step.name, &step.result)?;
    (task.steps.all, task.steps.failed_wait) = (task.steps.all.and(step.size()), None);
    task.unsaved.steps.push(step);
    Ok(())
}

/// Retries and restarts count from the last step. That cannot hold where they undo steps, or the task would never end.
pub(super) fn reset_counts(task: &mut Task) {
    if !task.restarts_from_first() {
        (task.retries, task.stage_retries) = (0, None);
    }
    if task.spec.on_resume != Some(OnResume::Revert) {
        task.restarts = 0;
    }
}

/// Records what a wait has come to. It ends the task's subtask group, if it has one.
pub(super) fn record_wait(
    task: &mut Task,
    cx: &Context,
    waiting: WaitingStep,
    outcome: Result<Json, Failure>,
) -> Result<(), Failure> {
    let (before, group, error) = (task.steps.all, task.subtask_group.take(), outcome.as_ref().err().cloned());
    let error_type = error.as_ref().map(|error| error.kind.clone());
    let (name, result, started_at) = (waiting.name.clone(), outcome.unwrap_or_default(), waiting.began);
    record(task, Step { name, stage: task.stage, result, error, started_at, finished_at: cx.now })?;
    task.steps.failed_wait =
        error_type.map(|error_type| Box::new(FailedWait { step: waiting, error_type, before, group }));
    reset_counts(task);
    Ok(())
}

/// A task that failed with the error of its last wait would only meet that again. So a user's retry forgets it.
pub(super) fn forget_failed_wait(task: &mut Task) {
    let has_failed_it =
        |wait: &mut Box<FailedWait>| task.error.as_ref().is_some_and(|error| error.kind == wait.error_type);
    if let Some(wait) = task.steps.failed_wait.take_if(has_failed_it) {
        forget_from(task, wait.before, task.steps.before_stage);
        (task.steps.waiting, task.subtask_group) = (Some(Box::new(wait.step)), wait.group);
    }
}

/// Keeps only the steps before `place`, of which `before_stage` belong to earlier stages.
pub(super) fn forget_from(task: &mut Task, place: StepCount, before_stage: StepCount) {
    let forgotten = task.steps.all.count.saturating_sub(place.count) as usize;
    task.unsaved.steps.truncate(task.unsaved.steps.len().saturating_sub(forgotten));
    task.steps = Steps { all: place, before_stage, ..Steps::default() };
}

/// The task has moved on to its next stage.
pub(super) fn end_stage(task: &mut Task) {
    task.steps = Steps { all: task.steps.all, before_stage: task.steps.all, ..Steps::default() };
}

/// The steps stay on show until the next run begins, as its results do.
pub(super) fn end_run(task: &mut Task) {
    task.steps = Steps { all: task.steps.all, are_of_last_run: task.steps.all.count > 0, ..Steps::default() };
}

pub(super) fn begin_try(task: &mut Task) {
    if task.steps.are_of_last_run {
        forget_from(task, StepCount::default(), StepCount::default());
    }
    // A wait that was cancelled begins anew when the function comes to it, unless it has subtasks to go on with.
    if task.subtask_group.is_none() {
        task.steps.waiting = None;
    }
}
