//! Starting a cron task over, once a run of it has ended.

use baton_shared::Status;

use super::{Context, Step, Task, create};

/// The next time is counted from the end of the run, so runs never overlap and missed times give one run.
pub(super) fn restart(task: &mut Task, cx: &mut Context) -> Step {
    let repeats = task.spec.enabled() && task.status != Status::Cancelled;
    match repeats.then(|| create::next_by_cron(&task.spec, cx.now)).flatten() {
        Some(next) => {
            create::new_run(task, cx, next, "its next time by cron");
            Step::Changed
        }
        None => Step::Blocked,
    }
}
