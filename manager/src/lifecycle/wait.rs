//! A task that waits for something, and holds no executor meanwhile.

use baton_shared::{Failure, Json, Span, Stage, Status, task::TimerParams};

use super::{Awaited, Chore, Context, Task, Wait, advance::Step, report, retry, subtasks};

/// Begins a stage that the manager runs.
pub(super) fn enter(task: &mut Task, cx: &mut Context, stage: &Stage) {
    task.reached = task.reached.max(task.stage + 1);
    let awaited = match stage.method.as_str() {
        Stage::TIMER => timer(task, stage).map(|span| Awaited::Timer(cx.now + span.get())),
        Stage::MAP => subtasks::begin_map(task, cx, stage).map(|()| Awaited::Subtasks),
        _ => Ok(Awaited::Message),
    };
    match awaited {
        Ok(awaited) => start(task, cx, awaited, stage.max_timeout),
        Err(failure) => retry::fail(task, cx, failure),
    }
}

fn timer(task: &Task, stage: &Stage) -> Result<Span, Failure> {
    let params: TimerParams = stage.params().decode().map_err(invalid_params)?;
    stage.render(&params.timer, &task.scope())?.decode().map_err(|error| invalid_params(error.within("timer")))
}

pub(super) fn invalid_params(error: baton_shared::Invalid) -> Failure {
    Failure::new(Failure::INVALID_PARAMS, error).permanent()
}

pub(super) fn start(task: &mut Task, cx: &Context, on: Awaited, limit: Option<Span>) {
    task.wait = Some(Wait { on, limit: limit.map(|limit| cx.now + limit.get()) });
    task.set_status(cx, Status::Waiting, Some(format!("for {}", describe(task, on)).into()));
}

pub(super) fn describe(task: &Task, on: Awaited) -> String {
    match (on, &task.family) {
        (Awaited::Timer(until), _) => format!("a timer, until {until}"),
        (Awaited::Message, _) => "a message".to_owned(),
        (Awaited::Subtasks, Some(family)) => {
            format!("{} of {} subtasks", family.total - family.spawned + family.open, family.total)
        }
        (Awaited::Subtasks, None) => "subtasks".to_owned(),
        (Awaited::Dependencies, _) => {
            let ids = task.blocked_on.iter().take(3).filter_map(|index| task.spec.depends_on().get(*index as usize));
            let more = task.blocked_on.len().checked_sub(4).map(|more| format!(" and {} more", more + 1));
            format!(
                "the tasks {}{}",
                ids.map(|id| id.as_str()).collect::<Vec<_>>().join(", "),
                more.unwrap_or_default()
            )
        }
    }
}

pub(super) fn step(task: &mut Task, cx: &mut Context, wait: Wait) -> Step {
    let step = match wait.on {
        Awaited::Timer(until) if until <= cx.now && wait.limit.is_none_or(|limit| until <= limit) => {
            over(task, cx, Some(Json::null()))
        }
        Awaited::Timer(until) => {
            task.wake(until);
            Step::Rests
        }
        Awaited::Message => task.mailbox.pop_front().map_or(Step::Rests, |message| over(task, cx, Some(message))),
        Awaited::Subtasks => subtasks::step(task, cx),
        Awaited::Dependencies if task.blocked_on.is_empty() => {
            task.wait = None;
            task.due = task.due.max(cx.now);
            task.turn(cx, Status::Idle, "its dependencies have finished");
            Step::Moved
        }
        Awaited::Dependencies => Step::Rests,
    };
    let is_collecting = task.chores.contains(&Chore::CollectResults);
    match (step, wait.limit.filter(|_| !is_collecting)) {
        (Step::Rests, Some(limit)) if limit <= cx.now => {
            let message = format!("its max_timeout passed while it waited for {}", describe(task, wait.on));
            subtasks::cancel(task);
            retry::fail(task, cx, Failure::new(Failure::TIMEOUT, message));
            Step::Moved
        }
        (Step::Rests, Some(limit)) => {
            task.wake(limit);
            Step::Rests
        }
        (step, _) => step,
    }
}

/// Ends the wait; with a result, that completes its stage.
pub(super) fn over(task: &mut Task, cx: &mut Context, result: Option<Json>) -> Step {
    (task.wait, task.family, task.scratch, task.due) = (None, None, None, cx.now);
    match result {
        Some(result) => report::complete_stage(task, cx, result),
        None => report::go_on(task, cx),
    }
    Step::Moved
}
