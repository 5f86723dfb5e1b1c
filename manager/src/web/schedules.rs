//! The tasks that have a schedule.

use baton_shared::{Status, Timestamp};
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    records,
    times::scheduled,
    widgets::{call, cut, empty, schedule, status, table, task_link, text, url},
};
use crate::{
    api::{Caller, Params, State},
    lifecycle::{Task, create},
    runtime::ENDED,
};

const SCHEDULES: usize = 100;

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    let (after, now) = (params.get("cursor")?.unwrap_or(0), api.now());
    let tasks = api.node.reader().await?.with_cron(after, caller.narrow(None)?.as_deref(), SCHEDULES).await?;
    let next = tasks.get(SCHEDULES - 1).map(|last| last.seq.to_string());
    let runs = api.node.reader().await?.last_runs(&tasks).await?;
    let row = |task: &Task| {
        let run = runs.iter().find(|(id, _)| *id == task.id).map(|(_, run)| run);
        // A task that last ran under the first release has only its history.
        let last = run.map(|run| (run.status, run.finished_at)).or_else(|| {
            let mut ends = task.history.iter().filter(|entry| ENDED.contains(&entry.status));
            let last = ends.rfind(|entry| entry.status != Status::Cancelled || task.stages_begun > 0)?;
            Some((last.status, last.at))
        });
        let cells = [
            html! { (task_link(&task.id)) br; (call(task)) },
            text(task.app()),
            schedule(&task.spec).unwrap_or_default(),
            last.map_or(
                html! { span.faint { "never" } },
                |(outcome, at)| html! {
                    (status(outcome)) " " (scheduled(at, &task.spec, now))
                    @if let Some(error) = run.and_then(|run| run.error.as_ref()) { br; span.bad { (cut(&error.to_string(), 100)) } }
                },
            ),
            run.map(records::duration).unwrap_or_default(),
            next_run(task, now),
        ];
        (task.id.clone(), cells)
    };
    let body = html! {
        h1 { "Schedules" }
        @if tasks.is_empty() {
            (empty("No task has a schedule", html! {
                p { "Give one " code { "cron: \"0 3 * * *\"" }
                    ", or list it under " code { "tasks" } " in the manager's config." }
            }))
        } @else {
            (table(["Task", "Application", "Schedule", "Last run", "Lasted", "Next run"], tasks.iter().map(row)))
        }
        @if let Some(next) = next { a rel="next" href=(url("/schedules", [("cursor", next.as_str())])) { "More →" } }
    };
    Ok(Page::live(&api, &caller, "Schedules", body))
}

/// A time, or why there is none.
pub fn next_run(task: &Task, now: Timestamp) -> Markup {
    let (at, next) = (|at| scheduled(at, &task.spec, now), create::next_by_cron(&task.spec, now));
    let then = html! { @if let Some(next) = next { br; "If this run has ended by then: " (at(next)) } };
    html! {
        @match task.status {
            _ if !task.spec.enabled() => "None, since it is disabled.",
            Status::Cancelled => "None, since it was cancelled. A retry starts it again.",
            _ if task.pause_requested => "None until it is resumed, since it is paused.",
            _ if task.retry_pending && task.due > now => { "It is retried at " (at(task.due)) (then) },
            Status::Idle if task.due > now && !task.has_begun() => (at(task.due)),
            _ if task.is_done() => @if let Some(next) = next { (at(next)) },
            other => { (status(other)) (then) },
        }
    }
}
