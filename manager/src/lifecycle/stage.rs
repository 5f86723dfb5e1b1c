//! Moving from one stage to the next: recording a result, and starting or ending a wait.

use baton_shared::{Failure, Invalid, Json, Span, Status, limits};

use super::{Awaited, Context, Move, Phase, Task, Wait, WaitingStep, retry, steps};

pub(super) fn check_result(task: &Task, result: &Json) -> Result<(), Failure> {
    let total = task.result_bytes() + result.text().len();
    let checked = match total > limits::ALL_RESULTS_BYTES {
        true => Err(Invalid::too_large("the sum of the task's results", limits::ALL_RESULTS_BYTES)),
        false => result.check("the result", limits::RESULT_BYTES),
    };
    checked.map_err(|error| Failure::new(Failure::RESULT_TOO_LARGE, error).permanent())
}

pub(super) fn record(task: &mut Task, result: Json, skipped: bool) {
    if skipped {
        task.skipped.push(task.stage);
    }
    task.results.push(if skipped { Json::null() } else { result });
    task.stage += 1;
    steps::end_stage(task);
    task.stages_begun = task.stages_begun.max(task.stage);
    // The last stage's progress stays, as the task's last word.
    if task.stage < task.stages() {
        task.progress = None;
    }
}

/// Leaves `EXECUTED` or `WAITING` for the next stage. A status that would last no time is not recorded.
pub(super) fn go_on(task: &mut Task, cx: &Context) {
    let needs_executor = task.spec.commands.get(task.stage as usize).is_some_and(|stage| !stage.is_wait());
    if task.stage < task.stages()
        && !task.pause_requested
        && (needs_executor || !task.spec.enabled() || task.due > cx.now)
    {
        task.move_to(cx.now, Status::Idle, "ready for its next stage");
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

pub(super) fn invalid_params(error: Invalid) -> Failure {
    Failure::new(Failure::INVALID_PARAMS, error).permanent()
}

pub(super) fn start_wait(task: &mut Task, cx: &Context, on: Awaited, limit: Option<Span>) {
    task.phase = Phase::Waiting(Wait { on, limit: limit.map(|limit| cx.now + limit.get()) });
    task.set_status(cx.now, Status::Waiting, Some(format!("for {}", describe_wait(task, on)).into()));
}

pub(super) fn describe_wait(task: &Task, on: Awaited) -> String {
    match &task.steps.waiting {
        Some(step) if on == Awaited::Message => {
            let limit = task.wait().and_then(|wait| wait.limit).map(|limit| format!(", until {limit}"));
            format!("the message `{}`{}", step.message.as_ref().unwrap_or(&step.name), limit.unwrap_or_default())
        }
        Some(step) => format!("{}, at the step `{}`", describe_awaited(task, on), step.name),
        None => describe_awaited(task, on),
    }
}

fn describe_awaited(task: &Task, on: Awaited) -> String {
    match (on, &task.subtask_group) {
        (Awaited::Timer(until), _) => format!("a timer, until {until}"),
        (Awaited::Message, _) => "a message".to_owned(),
        (Awaited::Subtasks, Some(group)) => {
            format!("{} of {} subtasks", group.total - group.spawned + group.open, group.total)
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

/// Ends the wait; with a result, that completes its step or its stage.
pub(super) fn end_wait(task: &mut Task, cx: &mut Context, result: Option<Json>) -> Move {
    if let Some(step) = task.steps.waiting.take() {
        return end_step(task, cx, *step, Ok(result.unwrap_or_default()));
    }
    task.stop_waiting();
    (task.subtask_group, task.map_cache, task.due) = (None, None, cx.now);
    match result {
        Some(result) => complete_stage(task, cx, result),
        None => go_on(task, cx),
    }
    Move::Changed
}

/// A stage that waited fails. A function is told, and may go on all the same.
pub(super) fn fail_wait(task: &mut Task, cx: &mut Context, failure: Failure) -> Move {
    if let Some(step) = task.steps.waiting.take() {
        return end_step(task, cx, *step, Err(failure.bounded()));
    }
    retry::fail(task, cx, failure);
    Move::Changed
}

/// The stage is then called again, and finds the outcome among its steps.
fn end_step(task: &mut Task, cx: &mut Context, step: WaitingStep, outcome: Result<Json, Failure>) -> Move {
    task.stop_waiting();
    (task.map_cache, task.due) = (None, cx.now);
    let reason = format!("its wait at `{}` is over", step.name);
    match steps::record_wait(task, cx, step, outcome) {
        Ok(()) if task.pause_requested => {}
        Ok(()) => task.move_to(cx.now, Status::Idle, reason),
        Err(failure) => retry::fail(task, cx, failure),
    }
    Move::Changed
}
