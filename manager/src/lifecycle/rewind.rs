//! Running a task again from one of its steps or stages, within the same run.

use baton_shared::{
    Invalid, Status,
    api::{RetryOptions, Step},
};

use super::{
    Context, Phase, Refusal, Rollback, StepCount, Task,
    control::{allow, check_runnable, is_busy},
    steps, stop,
};

pub fn check_allowed(task: &Task) -> Result<(), Refusal> {
    allow(
        task,
        !is_busy(task),
        "a task that is running must be cancelled before it is run again from a step or stage",
    )?;
    check_runnable(task)?;
    allow(task, task.rollback == Rollback::NotStarted, "its stages have been reverted, so it can only be reset")?;
    allow(task, !task.steps.are_of_last_run, "its steps are those of an earlier run, which cannot go on")
}

/// `recorded` are all the steps of its run.
pub fn rewind(task: &mut Task, cx: &mut Context, from: &RetryOptions, recorded: &[Step]) -> Result<(), Refusal> {
    check_allowed(task)?;
    let (stage, kept) = find(task, from, recorded)?;
    // Its stream does not say in which round an earlier stage ended, so it could not be cut back exactly.
    let is_exact = stage == task.stage || task.output.as_ref().is_none_or(|output| output.place.round == 0);
    allow(task, is_exact, "it has emitted and continued as new, so only a reset can take it to an earlier stage")?;

    stop::stop_attempt(task, cx);
    task.renew_job(task.job_id.clone());
    let sum = |sum: StepCount, step: &Step| sum.and(step.size());
    let before_stage = recorded.iter().take_while(|step| step.stage < stage).fold(StepCount::default(), sum);
    steps::forget_from(task, recorded[..kept].iter().fold(StepCount::default(), sum), before_stage);
    (task.stage, task.stages_begun) = (stage, task.stages_begun.min(stage + 1));
    (task.retries, task.stage_retries, task.restarts) = (0, None, 0);
    (task.phase, task.retry_pending, task.pause_requested) = (Phase::Active, false, false);
    (task.times.keep_until, task.due) = (None, cx.now);
    let place = from.from_step.as_ref().map_or_else(|| format!("stage {stage}"), |name| format!("the step `{name}`"));
    task.set_status(cx.now, Status::Idle, Some(format!("run again by a user, from {place}").into()));
    Ok(())
}

/// The stage to go on at, and how many steps are kept.
fn find(task: &Task, from: &RetryOptions, recorded: &[Step]) -> Result<(u32, usize), Invalid> {
    if let Some(name) = &from.from_step {
        let is_meant = |step: &Step| step.name == *name && from.from_stage.is_none_or(|stage| stage == step.stage);
        let place = recorded.iter().position(is_meant);
        let place = place.ok_or_else(|| Invalid::at("from_step", format!("no step `{name}` has been recorded")))?;
        return Ok((recorded[place].stage, place));
    }
    let reached = task.stage_group().map_or(task.stage, |group| group.stage).min(task.stages() - 1);
    match from.from_stage.unwrap_or(reached) {
        stage if stage > reached => {
            Err(Invalid::at("from_stage", format!("the task has only reached stage {reached}; stages count from 0")))
        }
        stage => Ok((stage, recorded.iter().take_while(|step| step.stage < stage).count())),
    }
}
