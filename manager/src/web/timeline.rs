//! A task's history, with a bar for the time that each status lasted.

use baton_shared::{Status, Timestamp, api::HistoryEntry, brief, limits};
use maud::{Markup, html};

use super::{
    times::{exact, with_clocks},
    widgets::{status, table},
};
use crate::lifecycle::Task;

/// The time that the bars of a task's page span.
pub struct Scale {
    start: Timestamp,
    end: Timestamp,
    is_going: bool,
}

impl Scale {
    pub fn of(task: &Task, now: Timestamp) -> Self {
        let mut times = task.history.iter().map(|record| record.at);
        let start = times.next().unwrap_or(now);
        // A task that rests until a later day would squeeze all that it has done into nothing.
        let is_going = !task.is_done() && task.due <= now;
        Self { start, end: if is_going { now } else { times.next_back().unwrap_or(start) }, is_going }
    }

    pub fn bar(&self, colour: Status, from: Timestamp, until: Timestamp, label: Option<String>) -> Markup {
        let whole = self.end.since(self.start).as_secs_f64().max(0.001);
        let percent = |at: Timestamp| at.since(self.start).as_secs_f64() / whole * 99.0;
        let (x, width) = (percent(from), percent(until) - percent(from));
        html! {
            span.lasted {
                svg class=(colour) viewBox="0 0 100 1" preserveAspectRatio="none" aria-hidden="true" {
                    rect x=(format!("{x:.2}")) width=(format!("{:.2}", width.max(1.0))) height="1" {}
                }
                span { (label.unwrap_or_default()) }
            }
        }
    }
}

pub fn timeline(task: &Task, now: Timestamp) -> Markup {
    let (history, scale) = (task.history(), Scale::of(task, now));
    if history.is_empty() {
        return html! {};
    }
    let row = |(index, entry): (usize, &HistoryEntry)| {
        let next = history.get(index + 1);
        let (until, reached) = next.map_or((scale.end, task.next_stage()), |next| (next.at, next.stage));
        // An attempt that failed or goes on is in the stage that it has reached; any other has only got to it.
        let is_in_it = next.is_none_or(|next| matches!(next.status, Status::Failed | Status::Cancelled));
        let last_stage =
            if is_in_it { reached } else { reached.saturating_sub(1) }.min(task.stages().saturating_sub(1));
        let cells = [
            status(entry.status),
            exact(entry.at),
            html! { @if entry.attempt > 0 { (entry.attempt) } },
            html! {
                @if entry.stage < task.stages() { (entry.stage) }
                @if entry.status == Status::Executed && last_stage > entry.stage { "–" (last_stage) }
            },
            scale.bar(
                entry.status,
                entry.at,
                until,
                (next.is_some() || scale.is_going).then(|| brief(until.since(entry.at))),
            ),
            html! {
                @let executor = entry.executor_id.as_deref().filter(|_| entry.status == Status::Executed);
                (with_clocks(entry.reason.as_deref().or(executor).unwrap_or_default()))
                @if let Some(actor) = &entry.actor { " " bdi.faint { "(" (actor) ")" } }
            },
        ];
        (entry.at, cells)
    };
    html! {
        section #timeline {
            h2 { "Timeline" }
            @if history.len() >= limits::HISTORY { p.quiet { "A task keeps only its last " (limits::HISTORY) " changes." } }
            (table(["Status", "At", "Attempt", "Stage", "Lasted", "Reason or executor"],
                history.iter().enumerate().map(row)))
        }
    }
}
