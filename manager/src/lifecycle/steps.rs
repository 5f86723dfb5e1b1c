//! Recording and forgetting the steps of a durable function.

use baton_shared::{Failure, Json, api::Step, task::OnResume, wire::check_step};

use super::{StepCount, Steps, Task, output, subtasks};

/// Whether the run has room for a step with this result.
pub(super) fn check_room(task: &Task, name: &str, result: &Json, is_wait: bool) -> Result<(), Failure> {
    check_step(name, result, is_wait, task.steps.all.count, task.result_bytes())
}

pub(super) fn record(task: &mut Task, step: Step, is_wait: bool) -> Result<(), Failure> {
    check_room(task, &step.name, &step.result, is_wait)?;
    task.steps.last_wait = None;
    append(task, step);
    Ok(())
}

pub(super) fn append(task: &mut Task, step: Step) {
    task.steps.all = task.steps.all.and(step.size());
    task.unsaved.steps.push(step);
}

/// Retries and restarts count from the last step. That cannot hold where they undo steps, or the task would never end.
pub(super) fn reset_counts(task: &mut Task, is_progress: bool) {
    if is_progress && !task.restarts_from_first() {
        (task.retries, task.stage_retries) = (0, None);
    }
    if task.spec.on_resume != Some(OnResume::Revert) {
        task.restarts = 0;
    }
}

fn truncate(task: &mut Task, place: StepCount) {
    let forgotten = task.steps.all.count.saturating_sub(place.count) as usize;
    task.unsaved.steps.truncate(task.unsaved.steps.len().saturating_sub(forgotten));
    task.steps.all = place;
}

/// Removes the forgotten records from `steps`, which are those of the present stage, and from the task.
pub(super) fn remove_forgotten(task: &mut Task, steps: &mut Vec<Step>) {
    let forgotten: std::collections::HashSet<_> = std::mem::take(&mut task.steps.forgotten).into_iter().collect();
    let Some(first) = steps.iter().position(|step| forgotten.contains(&step.name)) else { return };
    truncate(task, steps[..first].iter().fold(task.steps.before_stage, |sum, step| sum.and(step.size())));
    steps.retain(|step| !forgotten.contains(&step.name));
    steps[first..].iter().for_each(|step| append(task, step.clone()));
}

/// Keeps only the steps before `place`, of which `before_stage` belong to earlier stages. Every wait goes too.
pub(super) fn forget_from(task: &mut Task, place: StepCount, before_stage: StepCount) {
    let is_within_stage = place != before_stage && before_stage == task.steps.before_stage;
    let forgotten = if is_within_stage { std::mem::take(&mut task.steps.forgotten) } else { Vec::new() };
    let needs_waits = place != before_stage && task.steps.needs_waits;
    truncate(task, place);
    replace(task, Steps { all: place, before_stage, forgotten, needs_waits, ..Steps::default() });
}

/// The task has moved on to its next stage.
pub(super) fn end_stage(task: &mut Task) {
    replace(task, Steps { all: task.steps.all, before_stage: task.steps.all, ..Steps::default() });
}

/// The steps stay on show until the next run begins, as its results do.
pub(super) fn end_run(task: &mut Task) {
    output::end_run(task);
    replace(task, Steps { all: task.steps.all, are_of_last_run: task.steps.all.count > 0, ..Steps::default() });
}

fn replace(task: &mut Task, steps: Steps) {
    subtasks::cancel_all(task);
    task.groups.clear();
    task.waits.clear();
    task.steps = steps;
}

pub(super) fn begin_try(task: &mut Task) {
    output::begin_try(task);
    if task.steps.are_of_last_run {
        forget_from(task, StepCount::default(), StepCount::default());
    }
    task.steps.failed_by.clear();
}
