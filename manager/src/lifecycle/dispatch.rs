//! Sending a task to executors, and what can then become of that attempt: it is taken back, lost, or timed out.

use baton_shared::{
    Failure, Status,
    api::Step,
    task::{Action, OnResume},
    wire::{GoesOn, RecordedStep, RunTask, StreamName},
};

use super::{
    Attempt, AttemptState, Context, Permit, Phase, Refusal, Routing, Target, Task, arrivals, ending, retry, steps, stop,
};

/// Where the task must wait, if an executor of its application is too old to go on with its function. Any of an
/// application's executors may read any of its tasks, so it waits until that one has gone.
pub fn held_for_old_executor(task: &Task, routing: &Routing) -> Option<Target> {
    match task.app_of(task.stage)? {
        app if task.needs_waits() && routing.without_waits.contains(app) => Some(Target::Waits(app.clone())),
        app if task.resumes() && routing.without_steps.contains(app) => Some(Target::Steps(app.clone())),
        _ => None,
    }
}

/// Its next attempt is for any executor, with all its steps.
pub fn forget_lingering(task: &mut Task, _: &mut Context) -> Result<(), Refusal> {
    task.steps.lingering = None;
    Ok(())
}

/// Running it without them would repeat their work.
pub fn fail_for_missing_steps(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    let message = "some of its rows in baton_steps were changed or deleted from outside; reset the task";
    retry::fail(task, cx, Failure::new(Failure::INVALID_STEP, message).permanent());
    Ok(())
}

/// No executor has had this attempt, since Redis has refused it.
pub fn fail_oversized(task: &mut Task, cx: &mut Context, attempt: u32, cause: String) -> Result<(), Refusal> {
    if task.attempt != attempt || !task.is_running() || task.owner().is_some() {
        return Err(Refusal::Stale);
    }
    task.open_attempt = None;
    retry::fail(task, cx, Failure::new(Failure::RESULT_TOO_LARGE, cause).permanent());
    Ok(())
}

/// Opens the next attempt, which covers the consecutive stages that one application can run under one count of retries.
/// `steps` are those of its present stage, less any that a lingering call has.
pub fn queue(
    task: &mut Task,
    cx: &mut Context,
    reply_to: &StreamName,
    mut steps: Vec<Step>,
) -> Result<RunTask, Refusal> {
    let app = task.queue.as_ref().and_then(|queue| queue.target.app()).cloned().ok_or(Refusal::Stale)?;
    let stage = task.next_stage();
    let (action, until, reason) = if task.reverting().is_some() {
        (Action::Revert, stage + 1, Some("revert".into()))
    } else {
        retry::begin_try(task);
        let elsewhere = |next: &u32| {
            let (before, stage) = (&task.spec.commands[*next as usize - 1], &task.spec.commands[*next as usize]);
            let counts_apart = before.max_retries.or(stage.max_retries).is_some();
            task.alone || task.is_cleaning_up() || counts_apart || stage.is_wait() || task.app_of(*next) != Some(&app)
        };
        (Action::Run, (stage + 1..task.stages()).find(elsewhere).unwrap_or(task.stages()), None)
    };
    let goes_on = task.steps.lingering.take().map(|lingering| GoesOn {
        attempt: task.attempt,
        steps: lingering.steps.count.saturating_sub(task.steps.before_stage.count),
    });
    let mut arrivals = Vec::new();
    if action == Action::Run {
        steps::remove_forgotten(task, &mut steps);
        arrivals = arrivals::for_executor(task, 0);
    }
    task.attempt = task.attempt.saturating_add(1);
    task.open_attempt =
        Some(Attempt { told: arrivals.last().map_or(0, |last| last.number), ..Attempt::new(app, until) });
    task.permit = if task.permit == Permit::None { Permit::None } else { Permit::Held };
    task.times.queued = Some(cx.now);
    task.set_status(cx.now, Status::Queued, reason);
    task.executor_id = None;
    let interrupted = || Failure::new(Failure::EXECUTOR_LOST, "the stage was interrupted");
    let steps = steps.into_iter().map(|Step { name, result, error, .. }| RecordedStep { name, result, error });
    Ok(RunTask {
        task_id: task.id.clone(),
        job_id: task.job_id.clone(),
        attempt: task.attempt,
        stage,
        until,
        commands: task.spec.commands.clone(),
        kws: task.spec.kws.clone(),
        results: task.results.clone(),
        inputs: task.origin.inputs.clone(),
        budget: task.spec.max_exec_timeout(),
        reply_to: reply_to.clone(),
        action,
        failures: task.reverting().map(|_| task.error.clone().unwrap_or_else(interrupted)).into_iter().collect(),
        traceparent: task.spec.traceparent.clone(),
        retries: task.retries,
        max_retries: task.max_retries(),
        alone: task.alone,
        neighbours: if task.alone { task.neighbours } else { 0 },
        holds_key: task.holds_key(),
        at_once: may_begin_unreported(task, stage),
        steps: (action == Action::Run).then(|| steps.collect()),
        open: Some(task.open_waits().iter().filter_map(|wait| wait.step.clone()).collect()),
        arrivals,
        needs_waits: task.needs_waits(),
        linger: task.spec.linger,
        goes_on,
        cleanup: task.spec.cleanup.is_some(),
        restart_policy: task.spec.restart_policy.unwrap_or_default(),
        batch: None,
        output: task.output.as_ref().map(|output| Box::new(output.place.clone())),
        cause: task.spec.as_cause(),
        parent: ending::parent_of_callback(task),
        scheduled_at: task.times.scheduled,
    })
}

/// Whether it does no harm if the executor dies in this stage before it has said that the stage has begun. Such a
/// death is not counted and leads to no revert, and the task is sent again as if it had not run.
fn may_begin_unreported(task: &Task, stage: u32) -> bool {
    let spec = &task.spec;
    let needs_report =
        task.holds_key() || spec.max_restarts.is_some() || spec.cleanup.is_some() || spec.expires.is_some();
    let has_revert = spec.commands.get(stage as usize).is_none_or(|stage| stage.revert_call().is_some());
    task.attempt == 1 && !needs_report && !has_revert
}

/// `advance` keeps a task past its rate key for as long as it stands in a later queue.
pub fn pass_rate_key(task: &mut Task, _: &mut Context) -> Result<(), Refusal> {
    task.queue = task.queue_after_rate();
    Ok(())
}

pub fn return_to_rate_key(task: &mut Task, _: &mut Context) -> Result<(), Refusal> {
    task.queue = None;
    Ok(())
}

/// Takes a task that no executor has begun back off its stream.
pub fn recall(task: &mut Task, cx: &mut Context, reason: &'static str) -> Result<(), Refusal> {
    let attempt =
        task.open_attempt.as_mut().filter(|attempt| attempt.state == AttemptState::Live && attempt.owner.is_none());
    attempt.ok_or(Refusal::Stale)?.state = AttemptState::Recalled;
    if !task.pause_requested {
        task.move_to(cx.now, Status::Idle, reason);
    }
    Ok(())
}

/// The task is neither on its stream nor with any executor, so it is made ready again.
pub fn requeue_lost(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    if task.open_attempt.take_if(|attempt| attempt.owner.is_none()).ok_or(Refusal::Stale)?.state == AttemptState::Live {
        task.move_to(cx.now, Status::Idle, "no executor began it; sending it again");
    }
    Ok(())
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Departure {
    /// It let go of the task, or said that it was leaving.
    Left,
    Expelled,
}

/// The task's executor has gone or released it, or the claim on a job has ended. The task becomes `SUSPENDED`, and
/// `advance` queues it again at the stage that it had reached.
///
/// Only a death counts towards `max_restarts`, which ends a task that keeps killing its executors.
pub fn lose_owner(task: &mut Task, cx: &mut Context, departure: Departure) -> Result<(), Refusal> {
    let attempt = task.open_attempt.take().ok_or(Refusal::Stale)?;
    if attempt.state == AttemptState::Stopping {
        return Ok(());
    }
    let died = departure == Departure::Expelled;
    task.restarts = task.restarts.saturating_add(died.into());
    if died && task.restarts > task.spec.max_restarts() {
        let message = format!(
            "{} executors died while running it, and max_restarts is {}",
            task.restarts,
            task.spec.max_restarts()
        );
        retry::fail(task, cx, Failure::new(Failure::EXECUTOR_LOST, message).permanent());
        return Ok(());
    }
    if let Some(delay) = task.spec.reclaim_delay.filter(|_| died) {
        task.due = cx.now + delay.get();
    }
    let revertible = || task.spec.commands.get(task.stage as usize).is_some_and(|stage| stage.revert_call().is_some());
    if task.spec.on_resume == Some(OnResume::Revert)
        && task.ending().is_none()
        && !task.is_cleaning_up()
        && task.stages_begun > task.stage
        && revertible()
    {
        task.phase = Phase::RevertingInterrupted(task.stage);
    }
    let reason = match (attempt.claim.is_some(), died) {
        (true, true) => "its claim lapsed",
        (true, false) => "its owner abandoned it",
        (false, true) => "its executor was expelled",
        (false, false) if task.alone => "its worker process died with several calls open; it runs again alone",
        (false, false) => "its executor stopped",
    };
    if died || !task.pause_requested {
        task.move_to(cx.now, Status::Suspended, reason);
    }
    Ok(())
}

/// It has executed for too long, or been queued for too long with no executor to take it.
pub fn time_out(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    let attempt =
        task.open_attempt.as_ref().filter(|attempt| attempt.state == AttemptState::Live).ok_or(Refusal::Stale)?;
    let timeout = task.spec.max_exec_timeout();
    let message = match &attempt.owner {
        Some(_) => format!("it ran for longer than its max_exec_timeout of {timeout}"),
        None => {
            let waited = task.spec.queue_timeout().unwrap_or(timeout);
            format!("the application `{}` had no live executor for {waited}", attempt.app)
        }
    };
    stop::stop_attempt(task, cx);
    retry::fail(task, cx, Failure::new(Failure::TIMEOUT, message));
    Ok(())
}
