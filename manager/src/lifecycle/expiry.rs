//! Cancelling a task that has not begun in time.

use baton_shared::{Failure, Status, Timestamp, task::Expiry};

use super::{Context, Move, Task, dispatch};

/// By when it must begin. A task that a user has started again has none.
pub(super) fn deadline(task: &Task) -> Option<Timestamp> {
    let expiry = task.spec.expires.filter(|_| !task.is_done() && task.ending().is_none() && !task.has_begun())?;
    match (expiry, &task.spec.cron) {
        // One that is held waits for its next time anyway.
        (Expiry::After(span), Some(_)) => (task.spec.enabled() && !task.pause_requested).then(|| task.due + span.get()),
        _ if task.times.finished.is_some() || task.origin.has_continued || has_ever_run(task) => None,
        (Expiry::After(span), None) => Some(task.times.created + span.get()),
        (Expiry::At(time), _) => Some(time.resolve(&task.spec.zone().unwrap_or_default())),
    }
}

/// An attempt that is handed back before its method is called leaves the task `IDLE` at the same stage.
fn has_ever_run(task: &Task) -> bool {
    let mut records = task.history.iter().peekable();
    while let Some(record) = records.next() {
        let is_undone = records.peek().is_some_and(|next| (next.status, next.stage) == (Status::Idle, 0));
        if record.status == Status::Executed && !is_undone {
            return true;
        }
    }
    false
}

/// Whether it is to be cancelled if it does not begin in time.
pub fn may_expire(task: &Task) -> bool {
    deadline(task).is_some()
}

pub(super) fn has_passed(task: &Task, cx: &Context) -> bool {
    deadline(task).is_some_and(|deadline| deadline <= cx.now)
}

/// An executor may have begun a task that is queued, and must not then be stopped. So that is first taken back.
pub(super) fn expire(task: &mut Task, cx: &mut Context) -> Move {
    if task.open_attempt.is_some() {
        let _ = dispatch::recall(task, cx, "taken back, since it has expired");
        return Move::Blocked;
    }
    let message = format!("it had not begun by {}", deadline(task).unwrap_or(cx.now));
    task.begin_ending(Status::Cancelled, Some(Failure::new(Failure::EXPIRED, message)));
    Move::Changed
}
