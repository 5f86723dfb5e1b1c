//! Starting a cron task over, once a run of it has ended.

use baton_shared::{Failure, Status};

use super::{Context, Move, Task, create, schedule};

/// The next time is counted from the end of the run, so runs never overlap and missed times give one run.
pub(super) fn restart(task: &mut Task, cx: &mut Context) -> Move {
    let has_expired = task.error.as_ref().is_some_and(|error| error.kind == Failure::EXPIRED);
    let spec = schedule::definition(task);
    let repeats = spec.enabled() && !task.is_discarded && (task.status != Status::Cancelled || has_expired);
    match repeats.then(|| create::next_by_cron(spec, cx.now)).flatten() {
        Some(next) => {
            create::new_run(task, cx, next, "its next time by cron");
            Move::Changed
        }
        None => Move::Blocked,
    }
}
