//! Finds out how much of an alert's trouble there is.

use std::collections::BTreeMap;

use baton_shared::{AppName, Status, Timestamp, config::Trouble};

use super::{Alert, Node};
use crate::{
    lifecycle::{Refusal, Task, create},
    scheduler::{Reply, Request},
};

const PAGE: usize = 1_000;

/// By application.
pub type Counts = BTreeMap<String, u64>;

/// For `failed`, it gives all that have ever failed, and otherwise how many are late now.
pub async fn look(alert: &Alert, node: &Node) -> Result<Counts, Refusal> {
    let late_before = Timestamp::from_millis(node.clocks.read().wall.millis() - alert.after().as_millis() as i64);
    let mut counts = match alert.settings.when {
        Trouble::Failed => node.reader().await?.failure_totals().await?,
        Trouble::Stuck => stuck(node, late_before).await?,
        Trouble::ScheduleMissed => missed(node, late_before).await?,
    };
    if let Some(apps) = &alert.settings.apps {
        counts.retain(|name, _| apps.iter().any(|app| app.as_str() == name || AppName::of_board(app).as_str() == name));
    }
    Ok(counts)
}

async fn stuck(node: &Node, before: Timestamp) -> Result<Counts, Refusal> {
    let Reply::Overview(overview) = node.call(Request::Overview).await? else { return Ok(Counts::new()) };
    let apps = overview.stats.apps.into_iter().filter(|(_, app)| !app.limits.paused && app.backlog > 0);
    Ok(apps
        .filter(|(_, app)| app.oldest_due.is_some_and(|due| due < before))
        .map(|(name, app)| (name, app.backlog))
        .collect())
}

async fn missed(node: &Node, before: Timestamp) -> Result<Counts, Refusal> {
    let (mut counts, mut after) = (Counts::new(), 0);
    loop {
        let (tasks, has_more) = node.reader().await?.with_cron_due(after, before, PAGE).await?;
        for task in tasks.iter().filter(|task| awaited_time(task).is_some_and(|time| time < before)) {
            *counts.entry(task.app().to_owned()).or_default() += 1;
        }
        match tasks.last() {
            Some(last) if has_more => after = last.seq,
            _ => return Ok(counts),
        }
    }
}

/// The first of its times at which no run has begun.
fn awaited_time(task: &Task) -> Option<Timestamp> {
    if !task.spec.enabled() || task.pause_requested || task.is_done() {
        return None;
    }
    if !task.has_begun() && task.status != Status::Executed {
        return Some(task.due);
    }
    create::next_by_cron(&task.spec, task.times.scheduled.unwrap_or(task.due))
}
