//! Takes a task as far as it can go by itself, and says where it then rests: in a queue, or until a time.

use std::time::Duration;

use baton_shared::{Failure, Json, Label, Stage, Status, condition::Condition};

use super::{Context, Queue, Target, Task, dependencies, ending, report, retry, subtasks, wait};

/// What one step came to.
pub(super) enum Step {
    /// Something changed, so there may be more to do.
    Moved,
    Rests,
    /// It needs an executor.
    Ready,
}

pub(super) fn advance(task: &mut Task, cx: &mut Context) {
    if task.spec.app_name.is_none() && !task.done {
        task.spec.app_name = cx.routing.route(&task.spec, None);
    }
    loop {
        (task.queue, task.wake_at) = (None, None);
        let step = match step(task, cx) {
            Step::Ready => line_up(task, cx),
            step => step,
        };
        if !matches!(step, Step::Moved) {
            break;
        }
    }
    // A suspended task keeps its permit, so that a crash does not change the order within a key.
    let suspended = task.status == Status::Suspended && task.spec.enabled();
    task.permit &= task.flight.is_some() || task.queue.is_some() || suspended;
    if subtasks::page_size(task) > 0 {
        task.wake(cx.now);
    }
    if let Some(expiry) = task.expires_at(cx.retention) {
        task.wake(expiry);
    }
}

fn step(task: &mut Task, cx: &mut Context) -> Step {
    if task.is_running() {
        Step::Rests
    } else if let Some(outcome) = task.ending {
        ending::step(task, cx, outcome)
    } else if task.done {
        ending::restart_cron(task, cx)
    } else if task.stage >= task.stages() && task.family.is_none() {
        ending::end(task, Status::Finished, None)
    } else if task.pause {
        task.turn(cx, Status::Paused, "paused");
        Step::Rests
    } else if let Some(wait) = task.wait {
        wait::step(task, cx, wait)
    } else if !task.blocked_on.is_empty() {
        dependencies::wait(task, cx)
    } else if !may_start(task, cx) {
        Step::Rests
    } else if task.undo.is_some() {
        Step::Ready
    } else if task.family.is_some() {
        retry::begin(task);
        subtasks::retry(task, cx)
    } else {
        next_stage(task, cx)
    }
}

/// Whether it is enabled, due and free of its last attempt. If it only has to wait, it is woken in time.
pub(super) fn may_start(task: &mut Task, cx: &Context) -> bool {
    // A task that is ending could neither be cancelled nor deleted while it waited to be enabled.
    let is_held = !task.spec.enabled() && task.ending.is_none();
    if is_held || task.flight.is_some() || !task.chores.is_empty() {
        return false;
    }
    if task.due > cx.now {
        task.wake(task.due);
    }
    task.due <= cx.now
}

fn next_stage(task: &mut Task, cx: &mut Context) -> Step {
    let commands = task.spec.commands.clone();
    let stage = &commands[task.stage as usize];
    // Decided here where it can be, so that a stage that is skipped needs no executor.
    let applies = if needs_executor_data(stage) { Ok(true) } else { stage.applies(&task.scope()) };
    if applies == Ok(true) && !stage.is_wait() {
        return Step::Ready;
    }
    retry::begin(task);
    match applies {
        Ok(true) => wait::enter(task, cx, stage),
        Ok(false) => {
            task.skipped.push(task.stage);
            report::complete_stage(task, cx, Json::null());
        }
        Err(failure) => retry::fail(task, cx, failure),
    }
    Step::Moved
}

fn needs_executor_data(stage: &Stage) -> bool {
    let condition = stage.condition.as_ref().filter(|_| !stage.is_wait()).and_then(|json| Condition::parse(json).ok());
    condition.is_some_and(|condition| condition.references().iter().any(|path| path.root() == "executor"))
}

fn line_up(task: &mut Task, cx: &mut Context) -> Step {
    let (target, share) = match (task.app_of(task.next_stage()), &task.spec.concurrency_key) {
        (None, _) => return await_route(task, cx),
        (Some(_), Some(key)) if !task.permit => (Target::Key(key.clone()), None),
        // A fan-out is a share of its own, so that it does not hold up tasks that come after it.
        (Some(app), _) => {
            let parent = || task.origin.parent.as_ref().map(|parent| Label::unchecked(&parent.id));
            (Target::App(app.clone()), task.spec.group.clone().or_else(parent))
        }
    };
    task.queue = Some(Queue { target, priority: task.spec.priority(), share });
    Step::Ready
}

fn await_route(task: &mut Task, cx: &mut Context) -> Step {
    let mut unplaced = task.spec.commands.iter().filter(|stage| !stage.is_wait() && stage.app_name.is_none());
    let method = unplaced.next().map_or_else(|| Label::unchecked(""), |stage| stage.method.clone());
    let timeout = task.spec.max_exec_timeout();
    let deadline = task.due + timeout.get();
    if deadline <= cx.now && cx.hearing {
        retry::begin(task);
        let message = format!("no executor with the method `{method}` appeared within {timeout}");
        retry::fail(task, cx, Failure::new(Failure::TIMEOUT, message));
        return Step::Moved;
    }
    task.wake(if deadline > cx.now { deadline } else { cx.now + Duration::from_millis(500) });
    task.queue = Some(Queue { target: Target::Method(method), priority: task.spec.priority(), share: None });
    Step::Ready
}
