//! Sending a task to executors, taking it back, and losing it.

use baton_shared::{
    Failure, Stage, Status,
    task::{Action, OnResume},
    wire::{RunTask, StreamName},
};

use super::{Context, Effect, Flight, Mode, Refusal, Ruling, Target, Task, retry};

/// Makes the next attempt, at as many stages in a row as one application can run.
pub fn queue(task: &mut Task, cx: &mut Context, reply_to: &StreamName) -> Ruling<RunTask> {
    let Some(Target::App(app)) = task.queue.as_ref().map(|queue| queue.target.clone()) else {
        return Err(Refusal::Stale);
    };
    let stage = task.next_stage();
    let (action, until, reason) = if task.undo.is_some() {
        (Action::Revert, stage + 1, Some("revert".into()))
    } else {
        retry::begin(task);
        let elsewhere =
            |next: &u32| task.alone || task.spec.commands[*next as usize].is_wait() || task.app_of(*next) != Some(&app);
        (Action::Run, (stage + 1..task.stages()).find(elsewhere).unwrap_or(task.stages()), None)
    };
    task.attempt = task.attempt.saturating_add(1);
    task.flight = Some(Flight { app, until, owner: None, mode: Mode::Live, is_superseded: false, claim: None });
    task.queued_at = Some(cx.now.millis());
    task.set_status(cx, Status::Queued, reason);
    task.executor_id = None;
    let interrupted = || Failure::new(Failure::EXECUTOR_LOST, "the stage was interrupted");
    Ok(RunTask {
        task_id: task.id.clone(),
        job_id: task.job_id.clone(),
        attempt: task.attempt,
        stage,
        until,
        commands: Stage::for_executors(&task.spec.commands),
        kws: task.spec.kws.clone(),
        results: task.results.clone(),
        inputs: task.origin.inputs.clone(),
        budget: task.spec.max_exec_timeout(),
        reply_to: reply_to.clone(),
        action,
        failures: task.undo.map(|_| task.error.clone().unwrap_or_else(interrupted)).into_iter().collect(),
        traceparent: task.spec.traceparent.clone(),
        retries: task.retries,
        max_retries: task.spec.max_retries(),
        alone: task.alone,
    })
}

/// Lets it count against its concurrency key, if fewer than its limit do.
pub fn grant_permit(task: &mut Task, holders: u32) -> Ruling {
    if holders >= task.spec.concurrency_limit() {
        return Err(Refusal::Stale);
    }
    task.permit = true;
    Ok(())
}

/// Takes a task that no executor has begun back off its stream.
pub fn recall(task: &mut Task, cx: &mut Context, reason: &'static str) -> Ruling {
    let flight = task.flight.as_mut().filter(|flight| flight.mode == Mode::Live && flight.owner.is_none());
    flight.ok_or(Refusal::Stale)?.mode = Mode::Recalled;
    if !task.pause {
        task.turn(cx, Status::Idle, reason);
    }
    Ok(())
}

/// Ends the attempt, if there is one. It stays on the books until it is known to have stopped.
pub(super) fn stop(task: &mut Task, cx: &mut Context) {
    task.flight.take_if(|flight| flight.claim.is_some());
    if let Some(flight) = &mut task.flight {
        flight.mode = Mode::Stopping;
        remind_owner(task, cx);
    }
}

/// Tells the executor what it ought to stop.
pub(super) fn remind_owner(task: &Task, cx: &mut Context) {
    if let (Some(executor), Some(after_stage)) = (task.owner(), wants_stop(task)) {
        cx.effects.push(Effect::Stop {
            executor: executor.clone(),
            task_id: task.id.clone(),
            attempt: task.attempt,
            after_stage,
        });
    }
}

/// Whether its executor should stop, and if so whether the running stage may end first.
pub fn wants_stop(task: &Task) -> Option<bool> {
    match task.flight.as_ref()? {
        Flight { mode: Mode::Stopping, .. } => Some(false),
        Flight { claim: None, .. } if task.pause => Some(true),
        _ => None,
    }
}

/// It is neither on its stream nor with any executor.
pub fn lose_dispatch(task: &mut Task, cx: &mut Context) -> Ruling {
    if task.flight.take_if(|flight| flight.owner.is_none()).ok_or(Refusal::Stale)?.mode == Mode::Live {
        task.turn(cx, Status::Idle, "no executor began it; sending it again");
    }
    Ok(())
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Departure {
    /// It let go of the task, or said that it was leaving.
    Left,
    Expelled,
}

/// A graceful stop is free; a death counts, so that a task that kills its executors cannot go on for ever.
pub fn lose_owner(task: &mut Task, cx: &mut Context, departure: Departure) -> Ruling {
    let flight = task.flight.take().ok_or(Refusal::Stale)?;
    if flight.mode == Mode::Stopping {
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
        && task.ending.is_none()
        && task.reached > task.stage
        && revertible()
    {
        task.undo = Some(task.stage);
    }
    let reason = match (flight.claim.is_some(), died) {
        (true, true) => "its claim lapsed",
        (true, false) => "its owner abandoned it",
        (false, true) => "its executor was expelled",
        (false, false) if task.alone => "its worker process died with several calls open; it runs again alone",
        (false, false) => "its executor stopped",
    };
    if died || !task.pause {
        task.turn(cx, Status::Suspended, reason);
    }
    Ok(())
}

/// It has executed for too long, or been queued for too long with no executor to take it.
pub fn time_out(task: &mut Task, cx: &mut Context) -> Ruling {
    let flight = task.flight.as_ref().filter(|flight| flight.mode == Mode::Live).ok_or(Refusal::Stale)?;
    let timeout = task.spec.max_exec_timeout();
    let message = match &flight.owner {
        Some(_) => format!("it ran for longer than its max_exec_timeout of {timeout}"),
        None => format!("the application `{}` had no live executor for {timeout}", flight.app),
    };
    stop(task, cx);
    retry::fail(task, cx, Failure::new(Failure::TIMEOUT, message));
    Ok(())
}
