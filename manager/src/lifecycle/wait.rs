//! A task that waits: in a stage that the manager runs itself, or at a step of a function. It holds no executor meanwhile.

use baton_shared::{Failure, Json, Label, Span, Stage, Status, task::TimerParams, wire::StepWait};

use super::{
    Awaited, Context, Move, PagedWork, Task, Wait, WaitingStep, retry,
    stage::{describe_wait, end_wait, fail_wait, invalid_params, start_wait},
    steps, subtasks,
};

/// Begins a stage that the manager runs.
pub(super) fn enter(task: &mut Task, cx: &mut Context, stage: &Stage) {
    task.stages_begun = task.stages_begun.max(task.stage + 1);
    let awaited = match stage.method.as_str() {
        Stage::TIMER => timer(task, stage).map(|span| Awaited::Timer(cx.now + span.get())),
        Stage::MAP => subtasks::begin_map(task, cx, stage).map(|()| Awaited::Subtasks),
        _ => Ok(Awaited::Message),
    };
    match awaited {
        Ok(awaited) => start_wait(task, cx, awaited, stage.max_timeout),
        Err(failure) => retry::fail(task, cx, failure),
    }
}

/// Begins the wait that a function has answered with. `wait` and its subtasks have been checked.
pub(super) fn enter_step(task: &mut Task, cx: &mut Context, wait: StepWait) -> Result<(), Failure> {
    steps::check_room(task, &wait.name, &Json::null())?;
    let is_single = wait.task.is_some();
    let tasks = wait.tasks.or_else(|| wait.task.map(|task| Json::of(&[task])));
    let awaited = match (wait.sleep, &tasks) {
        (Some(span), _) => Awaited::Timer(cx.now + span.get()),
        (None, Some(tasks)) => subtasks::begin_step(task, cx, tasks, wait.concurrency).map(|()| Awaited::Subtasks)?,
        (None, None) => Awaited::Message,
    };
    let (name, message, tasks) = (wait.name, wait.message, tasks.unwrap_or_default());
    task.steps.waiting = Some(Box::new(WaitingStep { name, began: cx.now, message, tasks, is_single }));
    task.steps.failed_wait = None;
    start_wait(task, cx, awaited, wait.timeout);
    Ok(())
}

fn timer(task: &Task, stage: &Stage) -> Result<Span, Failure> {
    let params: TimerParams = stage.params().decode().map_err(invalid_params)?;
    stage.render(&params.timer, &task.scope())?.decode().map_err(|error| invalid_params(error.within("timer")))
}

pub(super) fn next_move(task: &mut Task, cx: &mut Context, wait: Wait) -> Move {
    let made = match wait.on {
        Awaited::Timer(until) if until <= cx.now && wait.limit.is_none_or(|limit| until <= limit) => {
            end_wait(task, cx, Some(Json::null()))
        }
        Awaited::Timer(until) => {
            task.wake(until);
            Move::Blocked
        }
        Awaited::Message => {
            let message = task.mailbox.take(awaited_name(task).as_ref());
            message.map_or(Move::Blocked, |message| end_wait(task, cx, Some(message)))
        }
        Awaited::Subtasks => subtasks::next_move(task, cx),
        Awaited::Dependencies if task.blocked_on.is_empty() => {
            task.stop_waiting();
            task.due = task.due.max(cx.now);
            task.move_to(cx.now, Status::Idle, "its dependencies have finished");
            Move::Changed
        }
        Awaited::Dependencies => Move::Blocked,
    };
    let is_collecting = task.paged_work.contains(&PagedWork::CollectResults);
    match (made, wait.limit.filter(|_| !is_collecting)) {
        (Move::Blocked, Some(limit)) if limit <= cx.now => {
            let message = match awaited_name(task) {
                Some(name) => format!("no message `{name}` came in time"),
                None => format!("its max_timeout passed while it waited for {}", describe_wait(task, wait.on)),
            };
            subtasks::cancel(task);
            fail_wait(task, cx, Failure::new(Failure::TIMEOUT, message))
        }
        (Move::Blocked, Some(limit)) => {
            task.wake(limit);
            Move::Blocked
        }
        (other, _) => other,
    }
}

/// Of the message that a step waits for. A `_MESSAGE_` stage takes any.
fn awaited_name(task: &Task) -> Option<Label> {
    task.steps.waiting.as_ref()?.message.clone()
}
