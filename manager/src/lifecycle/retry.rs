//! Failures, and trying again.

use std::time::Duration;

use baton_shared::{Failure, Status, task::RestartPolicy};

use super::{Context, Task, ending};

const LONGEST_DELAY: Duration = Duration::from_secs(600);

pub(super) fn fail(task: &mut Task, cx: &mut Context, failure: Failure) {
    let mut failure = failure.bounded();
    failure.stage = Some(task.family.as_ref().map_or(task.next_stage(), |family| family.stage));
    task.wait = None;
    if task.undo.is_some() {
        ending::revert_failed(task, failure);
    } else if failure.permanent || task.retries >= task.spec.max_retries() {
        ending::end(task, Status::Failed, Some(failure));
    } else {
        task.due = cx.now + failure.retry_after.map_or_else(|| delay(task, cx), |delay| delay.get());
        task.retrying = true;
        task.set_status(cx, Status::Failed, Some(ending::reason(&failure).into()));
        task.exit_code = Some(failure.exit_code());
        task.error = Some(failure);
        if task.spec.restart_policy == Some(RestartPolicy::First) {
            task.renew_job(cx);
            (task.stage, task.family, task.scratch) = (0, None, None);
        }
    }
}

/// Doubles with each retry. Up to a quarter is added, so that tasks that failed together do not return together; a
/// `retry_delay` above the cap is taken as it is.
fn delay(task: &Task, cx: &mut Context) -> Duration {
    let first = task.spec.retry_delay();
    let doubled = first.saturating_mul(2u32.saturating_pow(task.retries)).min(LONGEST_DELAY);
    doubled.mul_f64(1.0 + cx.random.f64() / 4.0).min(LONGEST_DELAY).max(first)
}

/// Work starts: a retry is counted, and what the last try or run left on show is cleared.
pub(super) fn begin(task: &mut Task) {
    task.retries = task.retries.saturating_add(std::mem::take(&mut task.retrying).into());
    if task.results.len() > task.stage as usize {
        task.results.truncate(task.stage as usize);
        task.unsaved.results = true;
    }
    if task.stage == 0 && task.family.is_none() {
        task.first_family = None;
    }
    task.skipped.retain(|stage| *stage < task.stage);
    (task.error, task.exit_code, task.progress) = (None, None, None);
    (task.reverted, task.revert_error) = (false, None);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::Routing;

    #[test]
    fn the_delay_doubles_up_to_ten_minutes() {
        let routing = Routing { own: "m".parse().unwrap(), routes: Vec::new(), advertised: [].into(), embedded: false };
        let mut cx = Context::new(routing, None, 1, 7);
        for (retries, least, most) in [(0, 1.0, 1.25), (3, 8.0, 10.0), (10, 600.0, 600.0), (u32::MAX, 600.0, 600.0)] {
            let seconds = delay(&Task { retries, ..Task::default() }, &mut cx).as_secs_f64();
            assert!((least..=most).contains(&seconds), "{retries}: {seconds}");
        }
    }
}
