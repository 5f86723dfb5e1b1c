//! A task's history, with a bar for the time that each status lasted.

use baton_shared::{Status, Timestamp, api::HistoryEntry, brief};
use maud::{Markup, html};

use super::widgets::{status, table, text};
use crate::lifecycle::Task;

pub fn timeline(task: &Task, now: Timestamp) -> Markup {
    let history = task.history();
    let (Some(first), Some(last)) = (history.first(), history.last()) else { return html! {} };
    // A task that rests until a later day would squeeze all that it has done into nothing.
    let is_going = !task.is_done() && task.due <= now;
    let end = if is_going { now } else { last.at };
    let percent =
        |at: Timestamp| at.since(first.at).as_secs_f64() / end.since(first.at).as_secs_f64().max(0.001) * 99.0;
    let row = |(index, entry): (usize, &HistoryEntry)| {
        let next = history.get(index + 1);
        let (until, reached) = next.map_or((end, task.next_stage()), |next| (next.at, next.stage));
        let (x, width) = (percent(entry.at), percent(until) - percent(entry.at));
        // An attempt that failed or goes on is in the stage that it has reached; any other has only got to it.
        let is_in_it = next.is_none_or(|next| matches!(next.status, Status::Failed | Status::Cancelled));
        let last_stage =
            if is_in_it { reached } else { reached.saturating_sub(1) }.min(task.stages().saturating_sub(1));
        [
            status(entry.status),
            html! { time datetime=(entry.at) title=(entry.at) { (entry.at.to_utc().format("%m-%d %H:%M:%S%.3f")) } },
            html! { @if entry.attempt > 0 { (entry.attempt) } },
            html! {
                @if entry.stage < task.stages() { (entry.stage) }
                @if entry.status == Status::Executed && last_stage > entry.stage { "–" (last_stage) }
            },
            html! {
                span.lasted {
                    svg class=(entry.status) viewBox="0 0 100 1" preserveAspectRatio="none" aria-hidden="true" {
                        rect x=(format!("{x:.2}")) width=(format!("{:.2}", width.max(1.0))) height="1" {}
                    }
                    span { @if next.is_some() || is_going { (brief(until.since(entry.at))) } }
                }
            },
            text(
                entry
                    .reason
                    .as_deref()
                    .or(entry.executor_id.as_deref().filter(|_| entry.status == Status::Executed))
                    .unwrap_or_default(),
            ),
        ]
    };
    html! {
        section #timeline {
            h2 { "Timeline" }
            (table(["Status", "At (UTC)", "Attempt", "Stage", "Lasted", "Reason or executor"],
                history.iter().enumerate().map(row)))
        }
    }
}
