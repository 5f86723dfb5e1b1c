//! The stages that the manager runs itself, and a task that waits in one. It holds no executor meanwhile.

use baton_shared::{Failure, Json, Span, Stage, Status, task::TimerParams};

use super::{
    Awaited, Context, PagedWork, Step, Task, Wait, retry,
    stage::{describe_wait, end_wait, invalid_params, start_wait},
    subtasks,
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

fn timer(task: &Task, stage: &Stage) -> Result<Span, Failure> {
    let params: TimerParams = stage.params().decode().map_err(invalid_params)?;
    stage.render(&params.timer, &task.scope())?.decode().map_err(|error| invalid_params(error.within("timer")))
}

pub(super) fn step(task: &mut Task, cx: &mut Context, wait: Wait) -> Step {
    let step = match wait.on {
        Awaited::Timer(until) if until <= cx.now && wait.limit.is_none_or(|limit| until <= limit) => {
            end_wait(task, cx, Some(Json::null()))
        }
        Awaited::Timer(until) => {
            task.wake(until);
            Step::Blocked
        }
        Awaited::Message => task.mailbox.pop_front().map_or(Step::Blocked, |message| end_wait(task, cx, Some(message))),
        Awaited::Subtasks => subtasks::step(task, cx),
        Awaited::Dependencies if task.blocked_on.is_empty() => {
            task.stop_waiting();
            task.due = task.due.max(cx.now);
            task.move_to(cx.now, Status::Idle, "its dependencies have finished");
            Step::Changed
        }
        Awaited::Dependencies => Step::Blocked,
    };
    let is_collecting = task.paged_work.contains(&PagedWork::CollectResults);
    match (step, wait.limit.filter(|_| !is_collecting)) {
        (Step::Blocked, Some(limit)) if limit <= cx.now => {
            let message = format!("its max_timeout passed while it waited for {}", describe_wait(task, wait.on));
            subtasks::cancel(task);
            retry::fail(task, cx, Failure::new(Failure::TIMEOUT, message));
            Step::Changed
        }
        (Step::Blocked, Some(limit)) => {
            task.wake(limit);
            Step::Blocked
        }
        (step, _) => step,
    }
}
