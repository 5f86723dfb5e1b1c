//! Why a task is not running.

use baton_shared::{AppName, Status, Timestamp};

use super::widgets::{counted, relative};
use crate::{
    lifecycle::{Target, Task},
    scheduler::Overview,
};

/// None for a task that is running or done.
pub fn why_not_running(task: &Task, overview: &Overview, now: Timestamp) -> Option<String> {
    let line = task.queue.as_ref().map(|queue| &queue.target);
    let queued_for = task.open_attempt.as_ref().filter(|_| task.is_running()).map(|attempt| &attempt.app);
    Some(match (line, queued_for) {
        _ if task.is_done() || task.status == Status::Executed => return None,
        _ if task.status == Status::Paused => "Paused, until it is resumed.".to_owned(),
        _ if task.is_waiting() => format!("Waiting for {}.", task.waiting_for()?),
        _ if !task.spec.enabled() && task.ending().is_none() => "Disabled.".to_owned(),
        (Some(Target::Key(key)), _) => {
            format!("Limit reached: the concurrency key “{key}” allows {} at once.", task.spec.concurrency_limit())
        }
        (Some(Target::Rate(key)), _) => {
            let rate = task.spec.rate_limit?;
            format!("Limit reached: the rate key “{key}” allows {} in {}.", rate.count, rate.per)
        }
        (Some(Target::Method(method)), _) => format!("No executor: none that is alive has the method “{method}”."),
        (Some(Target::Steps(app) | Target::Waits(app)), _) => {
            format!(
                "Held: it has steps, and “{app}” has an executor that is too old to know them. Upgrade or stop that."
            )
        }
        (Some(Target::App(app)), _) => held_by(app, overview, true),
        (None, Some(app)) => held_by(app, overview, false),
        _ if task.due > now && task.retry_pending => format!("Not due: it is retried {}.", relative(task.due, now)),
        _ if task.due > now => format!("Not due: it runs {}.", relative(task.due, now)),
        _ if task.open_attempt.is_some() => "Waiting for its last attempt to stop.".to_owned(),
        _ if task.ending().is_some() => "Waiting for its subtasks to stop.".to_owned(),
        _ => "About to start.".to_owned(),
    })
}

/// A task that is already on the stream is past its application's limits.
fn held_by(name: &AppName, overview: &Overview, is_limited: bool) -> String {
    let app = overview.stats.apps.get(name.as_str()).cloned().unwrap_or_default();
    let in_flight = overview.in_flight.get(name.as_str()).copied().unwrap_or(0);
    if name.board().is_some() {
        "On its board, until an owner claims it.".to_owned()
    } else if app.limits.paused {
        format!("Paused: the application “{name}” is.")
    } else if app.slots == 0 {
        format!("No executor: the application “{name}” has none that is alive.")
    } else if let Some(most) = app.limits.max_concurrency.filter(|most| is_limited && in_flight >= *most) {
        format!("Limit reached: “{name}” allows {most} at once.")
    } else if let Some(rate) = app.limits.rate_limit.filter(|_| is_limited && in_flight < app.slots) {
        format!("Limit reached: “{name}” allows {} in {}.", rate.count, rate.per)
    } else if is_limited || in_flight > app.slots {
        format!("No free slot: “{name}” has {}, and a backlog of {}.", counted(app.slots.into(), "slot"), app.backlog)
    } else {
        format!("Queued, until an executor of “{name}” has room for it.")
    }
}
