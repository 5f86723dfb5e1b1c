//! Moving from one stage to the next: recording a result, and starting a wait.

use baton_shared::{Failure, Invalid, Json, Span, Status, limits};

use super::{Awaited, Context, Phase, Task, Wait, describe, retry, steps};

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

/// Begins a stage's own wait.
pub(super) fn start_wait(task: &mut Task, cx: &Context, on: Awaited, limit: Option<Span>) {
    task.waits = vec![Wait::new(None, cx.now, on, limit.map(|limit| cx.now + limit.get()))];
    block(task, cx);
}

/// From now on, nothing happens until one of its waits has ended.
pub(super) fn block(task: &mut Task, cx: &Context) {
    task.phase = Phase::Waiting;
    task.set_status(cx.now, Status::Waiting, Some(format!("for {}", describe::waits(task)).into()));
}
