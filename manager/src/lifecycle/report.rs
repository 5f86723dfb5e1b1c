//! What executors say of their stages. Every report is fenced by attempt, owner and stage, so a late or repeated one
//! changes nothing.

use baton_shared::{
    ExecutorId, Failure, Invalid, Json, Status,
    api::Progress,
    limits,
    wire::{ReleaseTask, StageProgress, StageRef, WriteStage},
};

use super::{
    Context, Mode, Refusal, Ruling, Task,
    dispatch::{self, Departure},
    ending, retry, subtasks,
};

/// The same executor may take it again, and must not do so in a hot loop.
const PASS_ON_AFTER: std::time::Duration = std::time::Duration::from_millis(100);

/// Whether `executor` may speak for this attempt: it owns it, or nobody does yet.
pub fn may_report(task: &Task, attempt: u32, executor: &ExecutorId) -> bool {
    let flight = task.flight.as_ref().filter(|flight| flight.claim.is_none());
    task.attempt == attempt && flight.is_some_and(|flight| flight.owner.as_ref().is_none_or(|owner| owner == executor))
}

/// Makes the first executor to report the owner. Gives whether the attempt is still wanted.
fn admit(task: &mut Task, cx: &mut Context, attempt: u32, stage: u32, executor: &ExecutorId) -> Ruling<bool> {
    let in_step = stage == task.next_stage();
    let allowed = may_report(task, attempt, executor);
    let flight = task.flight.as_mut().filter(|flight| allowed && (in_step || flight.mode == Mode::Stopping));
    let flight = flight.ok_or(Refusal::Stale)?;
    let wanted = flight.mode != Mode::Stopping;
    if flight.owner.is_none() {
        flight.owner = Some(executor.clone());
        if wanted {
            flight.mode = Mode::Live;
            task.executor_id = Some(executor.clone());
            task.set_status(cx, Status::Executed, None);
        }
        dispatch::remind_owner(task, cx);
    }
    Ok(wanted)
}

/// A task that is ending still learns what its last attempt did, so that all of it is reverted.
fn awaits_last_reports(task: &Task, stage: u32) -> bool {
    let is_this_run = task.flight.as_ref().is_some_and(|flight| !flight.is_superseded);
    is_this_run
        && task.ending.is_some()
        && task.undo.is_none()
        && stage == task.stage
        && task.results.len() == stage as usize
}

pub fn execute_stage(task: &mut Task, cx: &mut Context, report: &StageRef) -> Ruling {
    let wanted = admit(task, cx, report.attempt, report.stage, &report.executor_id)?;
    if (wanted && task.undo.is_none()) || awaits_last_reports(task, report.stage) {
        task.reached = task.reached.max(report.stage.saturating_add(1)).min(task.stages());
    }
    Ok(())
}

/// `spawned` is how many subtasks will be created with it. Gives whether they are wanted.
pub fn write_stage(task: &mut Task, cx: &mut Context, report: WriteStage, spawned: u32) -> Ruling<bool> {
    let wanted = admit(task, cx, report.attempt, report.stage, &report.executor_id)?;
    let is_awaited = awaits_last_reports(task, report.stage);
    let until = task.flight.as_ref().map_or(0, |flight| flight.until);
    if report.error.is_some() || !report.subtasks.is_empty() || report.stage.saturating_add(1) >= until {
        task.flight = None;
    }
    // One that has killed a process by itself would kill others with each retry.
    task.alone &= report.error.as_ref().is_some_and(|error| error.kind == Failure::WORKER_LOST);
    let result = report.result.unwrap_or_default();
    if !wanted {
        if is_awaited && report.error.is_none() && check_result(task, &result).is_ok() {
            record(task, result, report.skipped);
        }
    } else if let Some(failure) = report.error {
        retry::fail(task, cx, failure);
    } else if let Some(stage) = task.undo {
        ending::stage_reverted(task, cx, stage);
    } else if let Err(failure) = check_result(task, &result) {
        dispatch::stop(task, cx);
        retry::fail(task, cx, failure);
    } else {
        record(task, result, report.skipped);
        if spawned > 0 {
            subtasks::wait_for_spawned(task, cx, spawned);
        } else if task.flight.is_none() {
            go_on(task, cx);
        }
        return Ok(true);
    }
    Ok(false)
}

fn check_result(task: &Task, result: &Json) -> Result<(), Failure> {
    let total = task.results.iter().chain([result]).map(|result| result.text().len()).sum::<usize>();
    let checked = match total > limits::ALL_RESULTS_BYTES {
        true => Err(Invalid::too_large("the sum of the task's results", limits::ALL_RESULTS_BYTES)),
        false => result.check("the result", limits::RESULT_BYTES),
    };
    checked.map_err(|error| Failure::new(Failure::RESULT_TOO_LARGE, error).permanent())
}

fn record(task: &mut Task, result: Json, skipped: bool) {
    if skipped {
        task.skipped.push(task.stage);
    }
    task.results.push(if skipped { Json::null() } else { result });
    task.stage += 1;
    task.reached = task.reached.max(task.stage);
    // The last stage's progress stays, as the task's last word.
    if task.stage < task.stages() {
        task.progress = None;
    }
}

/// Leaves `EXECUTED` or `WAITING` for the next stage. A status that would last no time is not recorded.
pub(super) fn go_on(task: &mut Task, cx: &Context) {
    let needs_executor = task.spec.commands.get(task.stage as usize).is_some_and(|stage| !stage.is_wait());
    if task.stage < task.stages() && !task.pause && (needs_executor || !task.spec.enabled() || task.due > cx.now) {
        task.turn(cx, Status::Idle, "ready for its next stage");
    }
}

/// Ends a stage that the manager ran.
pub(super) fn complete_stage(task: &mut Task, cx: &mut Context, result: Json) {
    match check_result(task, &result) {
        Ok(()) => {
            record(task, result, false);
            go_on(task, cx);
        }
        Err(failure) => retry::fail(task, cx, failure),
    }
}

pub fn progress(task: &mut Task, report: StageProgress) -> Ruling {
    let owns = task.attempt == report.attempt && task.owner() == Some(&report.executor_id);
    if !owns || !task.is_running() || report.stage != task.next_stage() {
        return Err(Refusal::Stale);
    }
    let Progress { fraction, mut message } = report.progress;
    message.truncate(message.floor_char_boundary(limits::MESSAGE_BYTES));
    task.progress = Some(Progress { fraction: fraction.clamp(0.0, 1.0), message });
    Ok(())
}

/// Its executor lacks the stage's method, and another of the application has it, as in a rolling deploy.
pub fn pass_on(task: &mut Task, cx: &mut Context, report: &WriteStage) -> Ruling {
    if !may_report(task, report.attempt, &report.executor_id) || !task.is_running() || report.stage != task.stage {
        return Err(Refusal::Stale);
    }
    (task.flight, task.due) = (None, cx.now + PASS_ON_AFTER);
    task.turn(cx, Status::Idle, "its executor lacks the method, which another has");
    Ok(())
}

pub fn release(task: &mut Task, cx: &mut Context, report: &ReleaseTask) -> Ruling {
    // A later stage means that reports were lost. They will be sent again, and this one after them.
    let overtook = task.is_running() && report.stage > task.next_stage();
    if overtook || !may_report(task, report.attempt, &report.executor_id) {
        return Err(Refusal::Stale);
    }
    task.alone |= report.alone;
    match task.owner() {
        Some(_) => dispatch::lose_owner(task, cx, Departure::Left),
        None => dispatch::lose_dispatch(task, cx),
    }
}
