//! The pages that are one list: executors, schedules, boards and types.

use baton_shared::{
    AppName, Json, Status,
    api::{Executor, Job, TokenScope},
    brief,
};
use maud::html;

use super::{
    page::{Page, Shown},
    records,
    widgets::{call, cut, empty, filter_link, number, schedule, status, table, task_link, text, time, url, value},
};
use crate::{
    api::{Caller, Need, Params, State},
    lifecycle::Task,
    runtime::ENDED,
};

const EXECUTORS: usize = 250;
const SCHEDULES: usize = 100;
/// Jobs are shown for this many boards, and this many on each.
const JOBS: usize = 20;

pub async fn executors(api: State, caller: Caller, params: Params) -> Shown {
    let skipped = params.get("skip")?.unwrap_or(0);
    let (mut executors, now) = (api.overview_for(&caller).await?.executors, api.now());
    executors.sort_by(|a, b| (&a.app_name, a.joined_at).cmp(&(&b.app_name, b.joined_at)));
    let row = |executor: &Executor| {
        let Executor { running, slots, .. } = *executor;
        let is_late = executor.ping_age.get() > executor.ping_interval.get() * 3 / 2;
        [
            html! {
                a.id href=(url("/tasks", [("executor_id", executor.id.as_str()), ("status", "EXECUTED")])) { (executor.id) }
                @if executor.draining { " " span.status.PAUSED { @if running > 0 { "draining" } @else { "drained" } } }
            },
            filter_link("app_name", &executor.app_name),
            html! { span.inline { progress value=(running) max=(slots.max(1)) {} (running) " of " (slots) } },
            html! { span.bad[is_late] { (brief(executor.ping_age.get())) @if is_late { ", late" } } },
            time(executor.joined_at, now),
            text(&executor.version),
            html! { @for method in &executor.methods { code { (method) } " " } },
            html! {
                @let (action, label) = if executor.draining { ("resume", "Resume") } else { ("drain", "Drain") };
                @if caller.can_manage() {
                    form method="post" action="/executors" data-act { button name=(action) value=(executor.id) { (label) } }
                }
            },
        ]
    };
    let body = html! {
        h1 { "Executors" }
        @if executors.is_empty() {
            (empty("No executor is alive", html! {
                p { "Start one with " code { "baton worker TARGET" } ". If one is running, "
                    code { "baton doctor --config FILE" } " says why it is not heard." }
            }))
        } @else {
            (table(["Id", "Application", "Slots in use", "Ping age", "Joined", "Version", "Methods", ""],
                executors.iter().skip(skipped).take(EXECUTORS).map(row)))
        }
        @if executors.len().saturating_sub(skipped) > EXECUTORS {
            a rel="next" href={ "/executors?skip=" (skipped + EXECUTORS) } { "More →" }
        }
    };
    Ok(Page::live(&api, &caller, "Executors", body))
}

pub async fn schedules(api: State, caller: Caller, params: Params) -> Shown {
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
        [
            html! { (task_link(&task.id)) br; (call(task)) },
            text(task.app()),
            schedule(&task.spec).unwrap_or_default(),
            last.map_or(
                html! { span.faint { "never" } },
                |(outcome, at)| html! {
                    (status(outcome)) " " (time(at, now))
                    @if let Some(error) = run.and_then(|run| run.error.as_ref()) { br; span.bad { (cut(&error.to_string(), 100)) } }
                },
            ),
            run.map(records::duration).unwrap_or_default(),
            match task.status {
                _ if !task.spec.enabled() => html! { span.faint { "disabled" } },
                Status::Idle => time(task.due, now),
                other => status(other),
            },
        ]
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

pub async fn boards(api: State, caller: Caller) -> Shown {
    let (overview, now, mut boards) = (api.overview_for(&caller).await?, api.now(), Vec::new());
    for (name, app) in &overview.stats.apps {
        let Some(board) = AppName::unchecked(name).board().map(AppName::unchecked) else { continue };
        let jobs = if boards.len() < JOBS { api.jobs(&board, false, JOBS).await? } else { Vec::new() };
        boards.push((name, board, app, jobs));
    }
    let row = |job: &Job| {
        let owner = job.owner.as_ref().map_or(html! { span.faint { "unclaimed" } }, text);
        let details = html! { code { (cut(job.details.text(), 80)) } };
        [task_link(&job.id), text(&job.name), owner, text(job.priority), time(job.created_at, now), details]
    };
    let body = html! {
        h1 { "Boards" }
        @if boards.is_empty() {
            (empty("No job has been posted", html! {
                p { "A board serves owners that pull work over HTTP. It appears with its first job: "
                    code { "POST /v1/boards/NAME/jobs" } "." }
            }))
        }
        @for (name, board, app, jobs) in boards {
            @let count = |status| number(app.tasks.get(&status).copied().unwrap_or(0));
            section {
                div.heading {
                    h2 { (board) }
                    span {
                        (number(app.backlog)) " unclaimed · " (count(Status::Executed)) " claimed · "
                        (count(Status::Finished)) " finished · "
                        a href=(url("/tasks", [("app_name", name.as_str())])) { "All its jobs" }
                    }
                }
                @if !jobs.is_empty() {
                    (table(["Job", "Name", "Owner", "Priority", "Posted", "Details"], jobs.iter().map(row)))
                }
            }
        }
    };
    Ok(Page::live(&api, &caller, "Boards", body))
}

pub async fn types(api: State, caller: Caller) -> Shown {
    caller.meets(Need::Everywhere(TokenScope::Read))?;
    let types = api.types().await?;
    let body = html! {
        h1 { "Types" }
        @if types.is_empty() {
            (empty("There are no types", html! {
                p { "A type is a named set of defaults for tasks. Make one with "
                    code { "baton types NAME --set FILE" } "." }
            }))
        }
        @for (name, defaults) in &types { section.card { h2 { (name) } (value(&Json::of(defaults))) } }
    };
    Ok(Page::live(&api, &caller, "Types", body))
}
