//! The tasks that have a schedule.

use baton_shared::api::Scope;
use baton_shared::{Invalid, Status, TaskId, Timestamp};
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    records,
    times::scheduled,
    widgets::{call, cut, empty, schedule, status, table, task_link, text, url},
};
use crate::{
    api::{Caller, Form, Params, State},
    lifecycle::{Task, create, schedule::definition},
    runtime::ENDED,
    scheduler::ScheduleAction,
};

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    let ((tasks, next), now) = (api.schedule_tasks(&caller, &params).await?, api.now());
    let [app, group] = ["app_name", "group"].map(|name| params.values(name).last().unwrap_or_default());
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
            html! { (text(task.app())) @if let Some(group) = &task.spec.group { br; span.faint { (group) } } },
            schedule(definition(task)).unwrap_or_default(),
            last.map_or(
                html! { span.faint { "never" } },
                |(outcome, at)| html! {
                    (status(outcome)) " " (scheduled(at, &task.spec, now))
                    @if let Some(error) = run.and_then(|run| run.error.as_ref()) { br; span.bad { (cut(&error.to_string(), 100)) } }
                },
            ),
            run.map(records::duration).unwrap_or_default(),
            next_run(task, now),
            html! { @if caller.may(Scope::Operate, Some(task.app())) { (buttons(task)) } },
        ];
        (task.id.clone(), cells)
    };
    let body = html! {
        h1 { "Schedules" }
        form.inline action="/schedules" {
            label { "Application " input name="app_name" value=(app); }
            label { "Group " input name="group" value=(group); }
            button { "Find" }
        }
        @if tasks.is_empty() {
            (empty("No task has a schedule", html! {
                p { "Give one " code { "cron: \"0 3 * * *\"" }
                    ", or list it under " code { "tasks" } " in the manager's config." }
            }))
        } @else {
            (table(["Task", "Application", "Schedule", "Last run", "Lasted", "Next run", ""], tasks.iter().map(row)))
        }
        @if let Some(next) = next { a rel="next" href=(url("/schedules", [("app_name", app), ("group", group), ("cursor", next.as_str())])) { "More →" } }
    };
    Ok(Page::live(&api, &caller, "Schedules", body))
}

fn buttons(task: &Task) -> Markup {
    let is_paused = !definition(task).enabled() || task.pause_requested;
    let (action, label) = if is_paused { ("resume", "Resume") } else { ("pause", "Pause") };
    html! {
        form.inline method="post" action="/schedules" data-act {
            button name="trigger" value=(task.id) { "Run now" }
            button name=(action) value=(task.id) { (label) }
        }
    }
}

pub async fn act(api: State, caller: Caller, Form(form): Form) -> Shown {
    let (id, action, notice) = match [form.get::<TaskId>("trigger")?, form.get("pause")?, form.get("resume")?] {
        [Some(id), ..] => (id.clone(), ScheduleAction::trigger(&id, None)?, "runs once now, as a task of its own"),
        [_, Some(id), _] => (id, ScheduleAction::Pause, "starts no more runs until it is resumed"),
        [.., Some(id)] => (id, ScheduleAction::Resume, "goes on from its next time"),
        _ => return Err(Invalid::new("Name a schedule to run, to pause or to resume.").into()),
    };
    api.act_on_schedule(&caller.for_scope(Scope::Operate)?, &id, action).await?;
    Ok(Page::done(&format!("{id} {notice}.")))
}

/// A time, or why there is none.
pub fn next_run(task: &Task, now: Timestamp) -> Markup {
    let (at, next) = (|at| scheduled(at, &task.spec, now), create::next_by_cron(definition(task), now));
    let then = html! { @if let Some(next) = next { br; "If this run has ended by then: " (at(next)) } };
    html! {
        @match task.status {
            _ if !definition(task).enabled() => "None until it is resumed, since it is disabled.",
            Status::Cancelled => "None, since it was cancelled. A retry starts it again.",
            _ if task.pause_requested => "None until it is resumed, since it is paused.",
            _ if task.retry_pending && task.due > now => { "It is retried at " (at(task.due)) (then) },
            Status::Idle if task.due > now && !task.has_begun() => (at(task.due)),
            _ if task.is_done() => @if let Some(next) = next { (at(next)) },
            other => { (status(other)) (then) },
        }
    }
}
