//! Telling an executor to stop an attempt.

use super::{Attempt, AttemptState, Context, StopOrder, Task};

/// Ends the attempt, if there is one. It stays open until it is known to have stopped.
pub(super) fn stop_attempt(task: &mut Task, cx: &mut Context) {
    task.open_attempt.take_if(|attempt| attempt.claim.is_some());
    if let Some(attempt) = &mut task.open_attempt {
        attempt.state = AttemptState::Stopping;
        remind_owner(task, cx);
    }
}

/// Tells the executor what it ought to stop.
pub(super) fn remind_owner(task: &Task, cx: &mut Context) {
    if let (Some(executor), Some(after_stage)) = (task.owner(), wants_stop(task)) {
        cx.stop_orders.push(StopOrder {
            executor: executor.clone(),
            task_id: task.id.clone(),
            attempt: task.attempt,
            after_stage,
        });
    }
}

/// Whether its executor should stop, and if so whether the running stage may end first.
pub fn wants_stop(task: &Task) -> Option<bool> {
    match task.open_attempt.as_ref()? {
        Attempt { state: AttemptState::Stopping, .. } => Some(false),
        Attempt { claim: None, .. } if task.pause_requested => Some(true),
        _ => None,
    }
}
