//! What executors say of their stages. A report counts only if its attempt, executor and stage are the task's present
//! ones, so a late or repeated one changes nothing.

use baton_shared::{
    ExecutorId, Failure, Label, Status, Timestamp,
    api::{Progress, Step},
    limits,
    wire::{
        Blocked, ReleaseTask, StageProgress, StageRef, StepWait, WriteLog, WriteStage, WriteStep, WriteWaits,
        is_progress,
    },
};

use super::{
    Attempt, AttemptState, Cleanup, Context, LOG_ROW_BYTES, LOG_ROWS, Lingering, LogReport, Refusal, Task, cleanup,
    continuing,
    dispatch::{self, Departure},
    ending, retry,
    stage::{self, check_result, go_on, record},
    steps, stop, subtasks, wait,
};

/// The same executor may take it again, and must not do so in a hot loop.
const PASS_ON_AFTER: std::time::Duration = std::time::Duration::from_millis(100);

/// Whether `executor` may speak for this attempt: it owns it, or nobody does yet.
pub fn may_report(task: &Task, number: u32, executor: &ExecutorId) -> bool {
    let attempt = task.open_attempt.as_ref().filter(|attempt| attempt.claim.is_none());
    task.attempt == number
        && attempt.is_some_and(|attempt| attempt.owner.as_ref().is_none_or(|owner| owner == executor))
}

/// Makes the first executor to report the owner. Gives whether the attempt is still wanted.
fn admit(task: &mut Task, cx: &mut Context, number: u32, stage: u32, executor: &ExecutorId) -> Result<bool, Refusal> {
    let in_step = stage == task.next_stage();
    let allowed = may_report(task, number, executor);
    let attempt =
        task.open_attempt.as_mut().filter(|attempt| allowed && (in_step || attempt.state == AttemptState::Stopping));
    let attempt = attempt.ok_or(Refusal::Stale)?;
    let wanted = attempt.state != AttemptState::Stopping;
    if attempt.owner.is_none() {
        attempt.owner = Some(executor.clone());
        if wanted {
            attempt.state = AttemptState::Live;
            task.executor_id = Some(executor.clone());
            task.set_status(cx.now, Status::Executed, None);
            cleanup::start_clock(task, cx);
        }
        stop::remind_owner(task, cx);
    }
    Ok(wanted)
}

/// A task that is ending still learns what its last attempt did, so that all of it is reverted.
fn awaits_last_reports(task: &Task, stage: u32) -> bool {
    let is_this_run = task.open_attempt.as_ref().is_some_and(|attempt| !attempt.is_superseded);
    is_this_run
        && task.ending().is_some()
        && task.reverting().is_none()
        && stage == task.stage
        && task.results.len() == stage as usize
}

pub fn execute_stage(task: &mut Task, cx: &mut Context, report: &StageRef) -> Result<(), Refusal> {
    let wanted = admit(task, cx, report.attempt, report.stage, &report.executor_id)?;
    if (wanted && task.reverting().is_none()) || awaits_last_reports(task, report.stage) {
        if let Some(attempt) = task.open_attempt.as_mut().filter(|_| task.stages_begun <= report.stage) {
            attempt.first_to_begin = Some(report.stage);
        }
        task.stages_begun = task.stages_begun.max(report.stage.saturating_add(1)).min(task.stages());
    }
    Ok(())
}

/// Whether a report of steps or waits is the next of its attempt, and neither a repeat nor one that has overtaken.
pub fn is_next(task: &Task, stage: u32, steps: u32, wait_reports: u32) -> bool {
    let attempt = task.open_attempt.as_ref().filter(|attempt| !attempt.is_superseded && task.reverting().is_none());
    attempt.is_some_and(|attempt| {
        (stage, steps, wait_reports) == (task.stage, task.steps.in_stage(), attempt.wait_reports)
    })
}

/// A step is kept even if its attempt is being stopped, since the function has been told that it is recorded.
pub fn write_step(task: &mut Task, cx: &mut Context, report: WriteStep) -> Result<(), Refusal> {
    if !is_next(task, report.stage, report.number, report.wait_reports) || super::output::misses(task, report.output) {
        return Err(Refusal::Stale);
    }
    let wanted = admit(task, cx, report.attempt, report.stage, &report.executor_id)?;
    task.stages_begun = task.stages_begun.max(task.stage + 1).min(task.stages());
    let WriteStep { name, stage, result, duration, error, is_wait, message, .. } = report;
    let started_at = Timestamp::from_millis(cx.now.millis().saturating_sub(duration.get().as_millis() as i64));
    let (is_progress, counts) = (is_progress(&name, error.as_ref()), (task.retries, task.stage_retries));
    let step = Step { name, stage, result, error: error.map(Failure::bounded), started_at, finished_at: cx.now };
    let recorded = if is_wait {
        wait::record(task, step, message)
    } else {
        task.steps.needs_waits |= !is_progress;
        steps::record(task, step, false).map(|()| steps::reset_counts(task, is_progress))
    };
    if !wanted {
        (task.retries, task.stage_retries) = counts;
    } else if let Err(failure) = recorded {
        stop_and_fail(task, cx, failure);
    }
    Ok(())
}

fn stop_and_fail(task: &mut Task, cx: &mut Context, failure: Failure) {
    stop::stop_attempt(task, cx);
    retry::fail(task, cx, failure);
}

/// `checked` says whether the subtasks of its waits are valid.
pub fn write_waits(
    task: &mut Task,
    cx: &mut Context,
    report: &WriteWaits,
    checked: Result<(), Failure>,
) -> Result<(), Refusal> {
    if !is_next(task, report.stage, report.steps, report.number) {
        return Err(Refusal::Stale);
    }
    let wanted = admit(task, cx, report.attempt, report.stage, &report.executor_id)?;
    task.open_attempt.iter_mut().for_each(|attempt| attempt.wait_reports += 1);
    if wanted {
        wait::drop_if(task, |name| report.drop.contains(name));
        if let Err(failure) = checked.and_then(|()| report.open.iter().try_for_each(|wait| wait::open(task, cx, wait)))
        {
            stop_and_fail(task, cx, failure);
        }
    }
    Ok(())
}

/// An attempt that was taken back is wanted too, since a report shows that it had begun already.
fn is_wanted(task: &Task) -> bool {
    task.open_attempt.as_ref().is_some_and(|attempt| attempt.state != AttemptState::Stopping)
}

/// Whether reports of steps were lost before a report on this stage. They will be sent again, and that one after them.
pub fn misses_steps(task: &Task, stage: u32, steps: u32) -> bool {
    is_wanted(task) && stage == task.stage && steps > task.steps.in_stage()
}

/// `spawned` is how many subtasks will be created with it. Gives whether they are wanted.
pub fn write_stage(task: &mut Task, cx: &mut Context, report: WriteStage, spawned: u32) -> Result<bool, Refusal> {
    let misses_waits = is_wanted(task) && task.open_attempt.iter().any(|own| report.wait_reports > own.wait_reports);
    let misses_output = is_wanted(task) && super::output::misses(task, report.output);
    if misses_waits || misses_output || misses_steps(task, report.stage, report.steps) {
        return Err(Refusal::Stale);
    }
    let wanted = admit(task, cx, report.attempt, report.stage, &report.executor_id)?;
    let is_unfinished = report.wait.is_some() || report.blocked.is_some() || report.continue_as.is_some();
    let is_awaited = awaits_last_reports(task, report.stage) && !is_unfinished && task.cleanup != Cleanup::Over;
    let until = task.open_attempt.as_ref().map_or(0, |attempt| attempt.until);
    if report.error.is_some() || is_unfinished || !report.subtasks.is_empty() || report.stage.saturating_add(1) >= until
    {
        task.open_attempt = None;
    }
    // One that has killed a process by itself would kill others with each retry.
    task.alone &= report.error.as_ref().is_some_and(|error| error.kind == Failure::WORKER_LOST);
    let result = report.result.unwrap_or_default();
    if !wanted {
        // A function that has ended by itself has still been cancelled, and is owed its cleanup.
        if is_awaited && !cleanup::is_due(task) && report.error.is_none() && check_result(task, &result).is_ok() {
            record(task, result, report.skipped);
        }
    } else if let Some(failure) = report.error {
        if let Some(forget) = report.forget.filter(|_| task.reverting().is_none()) {
            let most = |names: Vec<Label>| names.into_iter().take(limits::STEPS as usize).collect();
            (task.steps.forgotten, task.steps.failed_by) = (most(forget.steps), most(forget.waits));
        }
        retry::fail(task, cx, failure);
    } else if let Some(stage) = task.reverting() {
        ending::stage_reverted(task, cx, stage);
    } else if report.wait.is_some() || report.blocked.is_some() {
        let lingers_at = (report.blocked == Some(Blocked::Lingering)).then_some(report.executor_id);
        suspend(task, cx, report.wait, lingers_at).unwrap_or_else(|failure| retry::fail(task, cx, failure));
    } else if task.is_cleaning_up() {
        stop::stop_attempt(task, cx);
        cleanup::end(task, None);
    } else if let Some(next) = report.continue_as {
        continuing::continue_as_new(task, cx, &next).unwrap_or_else(|failure| retry::fail(task, cx, failure));
    } else if let Err(failure) = check_result(task, &result) {
        stop_and_fail(task, cx, failure);
    } else {
        record(task, result, report.skipped);
        if spawned > 0 {
            subtasks::wait_for_spawned(task, cx, spawned);
        } else if task.open_attempt.is_none() {
            go_on(task, cx);
        }
        return Ok(true);
    }
    Ok(false)
}

/// The function can do nothing until a wait has ended. An executor that takes one wait at a time gives it as `only`.
fn suspend(
    task: &mut Task,
    cx: &mut Context,
    only: Option<Box<StepWait>>,
    lingers_at: Option<ExecutorId>,
) -> Result<(), Failure> {
    if let Some(only) = only {
        wait::drop_if(task, |name| *name != only.name);
        wait::open(task, cx, &only)?;
    }
    if task.waits.is_empty() {
        return Err(Failure::new(Failure::INVALID_STEP, "the call was suspended with nothing to wait for").permanent());
    }
    task.steps.lingering = lingers_at
        .zip(task.spec.linger)
        .map(|(executor, time)| Box::new(Lingering { executor, until: cx.now + time.get(), steps: task.steps.all }));
    stage::block(task, cx);
    Ok(())
}

pub fn progress(task: &mut Task, report: StageProgress) -> Result<(), Refusal> {
    let owns = task.attempt == report.attempt && task.owner() == Some(&report.executor_id);
    if !owns || !task.is_running() || report.stage != task.next_stage() {
        return Err(Refusal::Stale);
    }
    let Progress { fraction, mut message } = report.progress;
    message.truncate(message.floor_char_boundary(limits::MESSAGE_BYTES));
    task.progress = Some(Progress { fraction: fraction.clamp(0.0, 1.0), message });
    Ok(())
}

/// Lines are kept even if their attempt is being stopped, since they may say why.
pub fn write_log(task: &mut Task, report: WriteLog) -> Result<(), Refusal> {
    let WriteLog { attempt, stage, number, mut lines, executor_id, .. } = report;
    if !may_report(task, attempt, &executor_id) || (attempt, number) < task.records.next_log {
        return Err(Refusal::Stale);
    }
    let mut size = 0;
    lines.retain(|line| {
        size += line.size();
        size <= limits::LOG_REPORT_BYTES
    });
    let padding = std::iter::repeat_n(Vec::new(), size.min(limits::LOG_REPORT_BYTES).saturating_sub(1) / LOG_ROW_BYTES);
    for lines in padding.chain([lines]) {
        let report = LogReport { position: task.records.logs, stage, attempt, lines };
        if report.position >= LOG_ROWS {
            task.unsaved.logs.retain(|earlier| earlier.row() != report.row());
        }
        task.unsaved.logs.push(report);
        task.records.logs += 1;
    }
    task.records.next_log = (attempt, number.saturating_add(1));
    Ok(())
}

/// Its executor lacks the stage's method, and another of the application has it, as in a rolling deploy.
pub fn pass_on(task: &mut Task, cx: &mut Context, report: &WriteStage) -> Result<(), Refusal> {
    if !may_report(task, report.attempt, &report.executor_id) || !task.is_running() || report.stage != task.stage {
        return Err(Refusal::Stale);
    }
    (task.open_attempt, task.due) = (None, cx.now + PASS_ON_AFTER);
    task.move_to(cx.now, Status::Idle, "its executor lacks the method, which another has");
    Ok(())
}

pub fn release(task: &mut Task, cx: &mut Context, report: &ReleaseTask) -> Result<(), Refusal> {
    // A later stage means that reports were lost. They will be sent again, and this one after them.
    let overtook = is_wanted(task) && report.stage > task.next_stage();
    if overtook
        || misses_steps(task, report.stage, report.steps)
        || !may_report(task, report.attempt, &report.executor_id)
    {
        return Err(Refusal::Stale);
    }
    if report.alone {
        (task.alone, task.neighbours) = (true, report.neighbours);
    }
    let is_untouched = |attempt: &Attempt| report.uncalled && attempt.first_to_begin == Some(report.stage);
    // Then there is nothing to revert, and it may still expire.
    if task.is_running() && task.open_attempt.as_ref().is_some_and(is_untouched) {
        task.stages_begun = report.stage;
        if report.stage == 0 && !task.pause_requested {
            task.open_attempt = None;
            task.move_to(cx.now, Status::Idle, "its executor handed it back before it had begun");
            return Ok(());
        }
    }
    match task.owner() {
        Some(_) => dispatch::lose_owner(task, cx, Departure::Left),
        None => dispatch::requeue_lost(task, cx),
    }
}
