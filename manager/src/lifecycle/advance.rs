//! Takes a task as far as it can go by itself, and notes what it then waits for: its turn in a queue, or a time.

use std::time::Duration;

use baton_shared::{Failure, Json, Label, Stage, Status};

use super::{
    Context, Move, Permit, Phase, Queue, Target, Task, arrivals, cleanup, cron, dependencies, dispatch, ending,
    evaluation, events, expiry, order, retry, schedule, stage, subtasks, wait,
};

pub(super) fn advance(task: &mut Task, cx: &mut Context) {
    schedule::tend(task, cx);
    if task.spec.app_name.is_none() && !task.is_done() {
        task.spec.app_name = cx.routing.route(&task.spec, None);
    }
    let is_past_rate = task
        .queue
        .as_ref()
        .is_some_and(|queue| matches!(queue.target, Target::App(_) | Target::Batch(_) | Target::Key(_)));
    loop {
        (task.queue, task.wake_at) = (None, None);
        schedule::tend(task, cx);
        order::tend(task, cx);
        cleanup::tend(task, cx);
        wait::tend(task, cx);
        let made = match next_move(task, cx) {
            Move::NeedsExecutor => join_queue(task, cx, is_past_rate),
            other => other,
        };
        if !matches!(made, Move::Changed) {
            break;
        }
    }
    task.permit = kept_permit(task);
    events::tend(task, cx);
    arrivals::tell_executor(task, cx);
    if subtasks::page_size(task) > 0 {
        task.wake(cx.now);
    }
    let foreseen = task.foreseen_deletion(cx.retention).filter(|_| task.is_running());
    let ahead = [expiry::deadline(task), foreseen].into_iter().flatten().filter(|at| *at > cx.now);
    ahead.chain(task.deleted_at(cx.retention)).for_each(|at| task.wake(at));
}

/// A task that has begun keeps its permit between stages and through a crash, so that its key's order holds.
fn kept_permit(task: &Task) -> Permit {
    let is_suspended = task.status == Status::Suspended && task.spec.enabled();
    let is_under_way = task.queue.is_some() && task.stage > 0 && !task.retry_pending;
    match task.permit {
        Permit::Held if task.open_attempt.is_some() || is_suspended || is_under_way => Permit::Held,
        Permit::Held | Permit::NextInLine
            if task.queue.as_ref().is_some_and(|queue| {
                !matches!(queue.target, Target::Steps(_) | Target::Waits(_) | Target::Rate(_))
            }) =>
        {
            Permit::NextInLine
        }
        _ => Permit::None,
    }
}

fn next_move(task: &mut Task, cx: &mut Context) -> Move {
    let phase = task.phase;
    match phase {
        _ if expiry::has_passed(task, cx) => expiry::expire(task, cx),
        _ if task.is_running() => Move::Blocked,
        Phase::Ending { outcome, .. } => ending::next_move(task, cx, outcome),
        Phase::Done => cron::restart(task, cx),
        _ if task.stage >= task.stages() && task.groups.is_empty() => {
            task.begin_ending(Status::Finished, None);
            Move::Changed
        }
        _ if task.pause_requested => {
            task.move_to(cx.now, Status::Paused, "paused");
            Move::Blocked
        }
        Phase::Waiting => wait::next_move(task, cx),
        _ if !task.blocked_on.is_empty() => dependencies::wait(task, cx),
        _ if !task.may_start(cx.now) => Move::Blocked,
        Phase::RevertingInterrupted(_) => Move::NeedsExecutor,
        // It failed because of its subtasks, and is being retried.
        Phase::Active if task.stage_group().is_some() => {
            retry::begin_try(task);
            subtasks::retry_stage(task, cx);
            Move::Changed
        }
        Phase::Active => next_stage(task, cx),
    }
}

fn next_stage(task: &mut Task, cx: &mut Context) -> Move {
    let commands = task.spec.commands.clone();
    let stage = &commands[task.stage as usize];
    // Decided here where it can be, so that a stage that is skipped needs no executor.
    // Putting it off would cost it its turn at its concurrency key, every time. Its executor decides the condition too.
    let unless_put_off = (task.permit != Permit::None && !stage.is_wait()).then_some(Ok(true));
    let has_room = stage.method.as_str() != Stage::PUBLISH || cx.spawn_budget > 0;
    let Some(applies) = evaluation::applies(stage, &task.scope(), cx).or(unless_put_off).filter(|_| has_room) else {
        if matches!(task.status, Status::Executed | Status::Waiting) {
            task.move_to(cx.now, Status::Idle, "ready for its next stage");
        }
        task.wake(cx.now);
        return Move::Blocked;
    };
    if applies == Ok(true) && !stage.is_wait() {
        return Move::NeedsExecutor;
    }
    retry::begin_try(task);
    match applies {
        Ok(true) => wait::enter(task, cx, stage),
        Ok(false) => {
            task.skipped.push(task.stage);
            stage::complete_stage(task, cx, Json::null());
        }
        Err(failure) => retry::fail(task, cx, failure),
    }
    Move::Changed
}

/// A task needs an application that can run it, then its turn at its rate key and at its concurrency key, and then room.
/// It queues for the first that it lacks.
fn join_queue(task: &mut Task, cx: &mut Context, is_past_rate: bool) -> Move {
    if task.app_of(task.next_stage()).is_none() {
        let method = method_to_route(task);
        // A task whose stages all wait has needed no application until one of them is to be reverted.
        task.spec.app_name = cx.routing.route_method(&method, None);
        if task.spec.app_name.is_none() {
            return await_route(task, cx, method);
        }
    }
    if let Some(target) = dispatch::held_for_old_executor(task, &cx.routing) {
        task.queue = Some(Queue { target, priority: task.spec.priority(), share: None });
        return Move::NeedsExecutor;
    }
    task.queue = task.rate_queue().filter(|_| !is_past_rate).or_else(|| task.queue_after_rate());
    Move::NeedsExecutor
}

fn method_to_route(task: &Task) -> Label {
    let mut unplaced = task.spec.commands.iter().filter(|stage| !stage.is_wait() && stage.app_name.is_none());
    let revert = || Some(task.spec.commands.get(task.reverting()? as usize)?.revert_call()?.method);
    unplaced.next().map(|stage| stage.method.clone()).or_else(revert).unwrap_or_else(|| Label::unchecked(""))
}

fn await_route(task: &mut Task, cx: &mut Context, method: Label) -> Move {
    if let Some(timeout) = task.spec.queue_timeout() {
        let deadline = task.due + timeout.get();
        if deadline <= cx.now && cx.liveness_is_trusted {
            if task.reverting().is_none() {
                retry::begin_try(task);
            }
            let message = format!("no executor with the method `{method}` appeared within {timeout}");
            retry::fail(task, cx, Failure::new(Failure::TIMEOUT, message));
            return Move::Changed;
        }
        task.wake(if deadline > cx.now { deadline } else { cx.now + Duration::from_millis(500) });
    }
    task.queue = Some(Queue { target: Target::Method(method), priority: task.spec.priority(), share: None });
    Move::NeedsExecutor
}
