//! Why a task is not running.

use baton_shared::{AppName, Status, Timestamp};

use super::{times::relative, widgets::counted};
use crate::{
    api::{Access, Api, Outcome},
    lifecycle::{BatchKind, Target, Task},
    scheduler::Overview,
};

/// What the reasons are drawn from.
pub struct Reasons<'a> {
    /// As the reader may see it.
    pub overview: Overview,
    access: &'a Access,
    outage: Option<&'static str>,
    now: Timestamp,
}

impl<'a> Reasons<'a> {
    pub async fn read(api: &Api, access: &'a Access) -> Outcome<Self> {
        Ok(Self {
            overview: api.overview_for(access).await?,
            access,
            outage: api.node.health.problem(),
            now: api.now(),
        })
    }

    /// None for a task that is done, or is running as usual.
    pub fn why_not_running(&self, task: &Task) -> Option<String> {
        let (line, now) = (task.queue.as_ref().map(|queue| &queue.target), self.now);
        let queued_for = task.open_attempt.as_ref().filter(|_| task.is_running()).map(|attempt| &attempt.app);
        let due = || format!("{}, at {}", relative(task.due, now), task.due);
        Some(match (line, queued_for) {
            _ if task.status == Status::Executed && task.pause_requested => {
                "It pauses after its present stage or step. If that is its last, it ends as usual.".to_owned()
            }
            _ if task.is_done() || task.status == Status::Executed => return None,
            _ if task.status == Status::Paused => "Paused, until it is resumed.".to_owned(),
            _ if task.is_waiting() || task.awaits_turn() => format!("Waiting for {}.", task.waiting_for()?),
            _ if !task.spec.enabled() && task.ending().is_none() => "Disabled.".to_owned(),
            (Some(_), _) | (_, Some(_)) if self.outage.is_some() && AppName::board_in(task.app()).is_none() => {
                format!("It cannot start: {}.", self.outage?)
            }
            (Some(Target::Key(key)), _) => {
                format!("Limit reached: the concurrency key “{key}” allows {} at once.", task.spec.concurrency_limit())
            }
            (Some(Target::Rate(key)), _) => {
                let rate = task.spec.rate_limit?;
                format!("Limit reached: the rate key “{key}” allows {} in {}.", rate.count, rate.per)
            }
            (Some(Target::Method(method)), _)
                if self.overview.executors.iter().any(|it| it.methods.contains(method)) =>
            {
                format!("Drained: every executor that has the method “{method}” takes no more tasks.")
            }
            (Some(Target::Method(method)), _) => format!("No executor: none that is alive has the method “{method}”."),
            (
                Some(Target::App(app) | Target::Steps(app) | Target::Waits(app) | Target::Batch(BatchKind { app, .. })),
                _,
            )
            | (None, Some(app))
                if !self.access.sees(app) =>
            {
                format!(
                    "It waits in the application “{app}”. This token cannot see that, so the reason cannot be shown."
                )
            }
            (Some(Target::Steps(app) | Target::Waits(app)), _) => {
                format!(
                    "Held: it has steps, and “{app}” has an executor that is too old to know them. Upgrade or stop that."
                )
            }
            (Some(Target::Batch(kind)), _) if task.due.millis() + kind.wait_millis > now.millis() => {
                let latest = Timestamp::from_millis(task.due.millis() + kind.wait_millis);
                format!(
                    "Its batch is sent when it has {} items, or at the latest {}.",
                    kind.size,
                    relative(latest, now)
                )
            }
            (Some(Target::App(app) | Target::Batch(BatchKind { app, .. })), _) => {
                let most = self.overview.stats.apps.get(app.as_str()).and_then(|app| app.group_concurrency);
                let limit = most.zip(task.spec.group.as_ref());
                let limit =
                    limit.map(|(most, group)| format!(" Also, the group “{group}” may run only {most} at once."));
                self.held_by(app, true) + &limit.unwrap_or_default()
            }
            (None, Some(app)) => self.held_by(app, false),
            _ if task.due > now && task.retry_pending => format!("Not due: it is retried {}.", due()),
            _ if task.due > now => format!("Not due: it runs {}.", due()),
            _ if task.open_attempt.is_some() => "Waiting for its last attempt to stop.".to_owned(),
            _ if task.ending().is_some() => "Waiting for its subtasks to stop.".to_owned(),
            _ => "About to start.".to_owned(),
        })
    }

    /// A task that is already on the stream is past its application's limits.
    fn held_by(&self, name: &AppName, is_limited: bool) -> String {
        let app = self.overview.stats.apps.get(name.as_str()).cloned().unwrap_or_default();
        let in_flight = self.overview.in_flight.get(name.as_str()).copied().unwrap_or(0);
        if name.board().is_some() {
            "On its board, until an owner claims it.".to_owned()
        } else if app.limits.paused {
            format!("Paused: the application “{name}” is.")
        } else if app.slots == 0 && app.executors > 0 {
            format!("Drained: every executor of “{name}” takes no more tasks. Resume one, or start another.")
        } else if app.slots == 0 {
            format!("No executor: the application “{name}” has none that is alive.")
        } else if let Some(most) = app.limits.max_concurrency.filter(|most| is_limited && in_flight >= *most) {
            format!("Limit reached: “{name}” allows {most} at once.")
        } else if let Some(rate) = app.limits.rate_limit.filter(|_| is_limited && in_flight < app.slots) {
            format!("Limit reached: “{name}” allows {} in {}.", rate.count, rate.per)
        } else if app.tasks.get(&Status::Executed) > Some(&0) && (is_limited || in_flight > app.slots) {
            format!(
                "No free slot: “{name}” has {}, and a backlog of {}.",
                counted(app.slots.into(), "slot"),
                app.backlog
            )
        } else {
            format!("Queued, until an executor of “{name}” has room for it.")
        }
    }
}
