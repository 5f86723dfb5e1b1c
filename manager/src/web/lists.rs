//! The pages that are one list: executors, boards and types.

use baton_shared::{
    AppName, Json, Span, Status, TaskSpec,
    api::{Executor, Job, Scope},
    brief, json,
};
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    times::time,
    widgets::{counted, cut, empty, facts, filter_link, number, table, task_link, text, url, value},
};
use crate::api::{Caller, Params, State};

const EXECUTORS: usize = 250;
/// Jobs are shown for this many boards, and this many on each.
const JOBS: usize = 20;

pub async fn executors(api: State, caller: Caller, params: Params) -> Shown {
    let skipped = params.get("skip")?.unwrap_or(0);
    let (mut executors, now) = (api.overview_for(&caller).await?.executors, api.now());
    executors.sort_by(|a, b| (&a.app_name, a.joined_at).cmp(&(&b.app_name, b.joined_at)));
    let row = |executor: &Executor| {
        let Executor { running, slots, .. } = *executor;
        let is_late = executor.ping_age.get() > executor.ping_interval.get() * 3 / 2;
        let cells = [
            html! {
                a.id href=(url("/tasks", [("executor_id", executor.id.as_str()), ("status", "EXECUTED")])) { (executor.id) }
                @if executor.canary { " " span.status.WAITING { "canary" } }
                @if executor.draining { " " span.status.PAUSED { @if running > 0 { "draining" } @else { "drained" } } }
            },
            if api.node.settings.embedded { text("all") } else { filter_link("app_name", &executor.app_name) },
            html! {
                @if executor.draining || running > slots { (running) " running" } @else {
                    span.inline { progress value=(running) max=(slots.max(1)) aria-label="Slots in use" {} (running) " of " (slots) }
                }
            },
            html! { span.bad[is_late] { (brief(executor.ping_age.get())) @if is_late { ", late" } } },
            time(executor.joined_at, now),
            text(&executor.version),
            html! { @for method in &executor.methods { code { (method) } " " } },
            html! {
                @let (action, label) = if executor.draining { ("resume", "Resume") } else { ("drain", "Drain") };
                @if caller.may(Scope::Operate, Some(&executor.app_name)) {
                    form method="post" action="/executors" data-act { button name=(action) value=(executor.id) { (label) } }
                }
            },
        ];
        (executor.id.clone(), cells)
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
        (
            job.id.clone(),
            [task_link(&job.id), text(&job.name), owner, text(job.priority), time(job.created_at, now), details],
        )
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
            @let open = [Status::Executed, Status::Suspended, Status::Paused].iter().filter_map(|status| app.tasks.get(status));
            @let open = app.backlog + open.sum::<u64>();
            section data-key=(board) {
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
                @if open > jobs.len() as u64 { p.faint { "This shows " (jobs.len()) " of its " (counted(open, "open job")) "." } }
            }
        }
    };
    Ok(Page::live(&api, &caller, "Boards", body))
}

pub async fn types(api: State, caller: Caller) -> Shown {
    let mut types = api.types().await?;
    // The others may hold what this token is not to see.
    types.retain(|_, defaults| caller.apps.is_none() || defaults.app_name.as_ref().is_some_and(|app| caller.sees(app)));
    let body = html! {
        h1 { "Types" }
        @if caller.apps.is_some() { p.as-of { "This token sees only the types that name one of its applications." } }
        @if types.is_empty() {
            (empty("There are no types to show", html! {
                p { "A type is a named set of defaults for tasks. Make one with "
                    code { "baton types NAME --set FILE" } "." }
            }))
        }
        @for (name, spec) in &types { section.card data-key=(name) { h2 { (name) } (defaults(spec)) } }
    };
    Ok(Page::live(&api, &caller, "Types", body))
}

/// JSON has durations as seconds.
fn defaults(spec: &TaskSpec) -> Markup {
    let is_duration = |name: &str| {
        ["timeout", "delay", "retention"].iter().any(|end| name.ends_with(end))
            || ["linger", "cleanup", "expires"].contains(&name)
    };
    let all = Json::of(spec);
    let members = json::members(all.raw()).unwrap_or_default();
    facts(members.iter().map(|(name, member)| {
        let member = Json::from(*member);
        let span = member.decode::<Span>().ok().filter(|_| is_duration(name));
        (name.as_str(), Some(span.map_or_else(|| value(&member), text)))
    }))
}
