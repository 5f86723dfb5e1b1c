//! The list of tasks.

use baton_shared::{Label, Status, Timestamp};
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    wait_reason::why_not_running,
    widgets::{self, cut, empty, table, task_link, time, url},
};
use crate::{
    api::{Caller, Params, State},
    lifecycle::Task,
    scheduler::Overview,
    store::Detail,
};

const PAGE: usize = 50;
/// Each parameter, and its label.
pub const FILTERS: [(&str, &str); 4] =
    [("status", "Status"), ("app_name", "Application"), ("group", "Group"), ("parent_id", "Parent")];

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    let (filter, search, cursor) = (params.filter(&caller)?, params.get::<String>("id")?, params.get("cursor")?);
    let (tasks, next) = match &search {
        Some(start) => {
            let start = start.trim().parse::<Label>().map_err(|error| error.within("id"))?;
            (api.node.reader().await?.with_id_starting(&start, caller.narrow(None)?.as_deref(), PAGE).await?, None)
        }
        None => api.node.reader().await?.page(&filter, cursor, PAGE, Detail::Brief).await?,
    };
    let (overview, now) = (api.overview_for(&caller).await?, api.now());
    let given: Vec<_> =
        FILTERS.into_iter().flat_map(|(name, _)| params.values(name).map(move |value| (name, value))).collect();
    let value = |name| params.values(name).last();
    let statuses = Some(Vec::from_iter(params.values("status")).join(",")).filter(|all| !all.is_empty());
    let body = html! {
        div.heading {
            h1 { "Tasks" }
            form.inline action="/tasks" role="search" {
                input name="id" type="search" value=[&search] placeholder="An id, or its start" aria-label="Id";
                button { "Find" }
            }
        }
        form #filters.inline.filters action="/tasks" {
            label { "Status" (choice("status", Status::ALL.map(Status::as_str), statuses.as_deref())) }
            @let apps = overview.stats.apps.keys().map(String::as_str).filter(|name| !name.is_empty());
            label { "Application" (choice("app_name", apps, value("app_name"))) }
            label { "Group" input name="group" value=[value("group")]; }
            label { "Parent" input name="parent_id" value=[value("parent_id")]; }
            button { "Filter" }
            @if !given.is_empty() || search.is_some() { a href="/tasks" { "Clear" } }
        }
        @if !tasks.is_empty() {
            form #list method="post" action=(url("/tasks", given.clone())) data-act {
                @if caller.can_manage() { (buttons(search.is_none())) }
                (list(&tasks, &overview, now, caller.can_manage()))
            }
        } @else if given.is_empty() && search.is_none() && cursor.is_none() {
            (empty("No tasks yet", html! {
                p { "Submit some with " code { "baton submit FILE" } " or " code { "POST /v1/tasks" } "." }
            }))
        } @else {
            (empty("No task matches", html! { p { "Try a wider filter. Tasks past their retention have been deleted." } }))
        }
        @if search.is_some() && tasks.len() == PAGE { p.faint { "These are the first " (PAGE) ". Give more of the id." } }
        nav.inline aria-label="Pages" {
            @if cursor.is_some() { a href=(url("/tasks", given.clone())) { "← Newest" } }
            @if let Some(next) = next.map(|seq| seq.to_string()) {
                a rel="next" href=(url("/tasks", given.iter().copied().chain([("cursor", next.as_str())]))) { "Older →" }
            }
        }
    };
    Ok(Page::live(&api, &caller, "Tasks", body))
}

/// What is chosen is always on offer, so that the form says what the list shows.
fn choice<'a>(name: &str, options: impl IntoIterator<Item = &'a str>, chosen: Option<&'a str>) -> Markup {
    let mut options: Vec<_> = options.into_iter().collect();
    options.extend(chosen.filter(|chosen| !options.contains(chosen)));
    html! {
        select name=(name) {
            option value="" { "Any" }
            @for option in options { option selected[Some(option) == chosen] { (option) } }
        }
    }
}

fn buttons(for_the_filter: bool) -> Markup {
    html! {
        div.inline.toolbar {
            label.check { input #every type="checkbox"; "This page" }
            button name="action" value="retry" { "Retry selected" }
            button name="action" value="cancel" data-confirm="Cancel the selected tasks?" { "Cancel selected" }
            @if for_the_filter {
                span.gap {}
                // They belong to the filter's form, so they send what its controls show.
                button form="filters" formmethod="post" name="all" value="retry" data-act { "Retry all matching" }
                button.danger form="filters" formmethod="post" name="all" value="cancel" data-act { "Cancel all matching" }
            }
        }
    }
}

fn list(tasks: &[Task], overview: &Overview, now: Timestamp, can_select: bool) -> Markup {
    let row = |task: &Task| {
        let stage = task.spec.commands.get(task.stage as usize).or(task.spec.commands.last());
        let error = task.error.as_ref().filter(|_| matches!(task.status, Status::Failed | Status::Cancelled));
        let progress = task.progress.as_ref().filter(|_| task.status == Status::Executed);
        let note = (error.map(ToString::to_string))
            .or_else(|| why_not_running(task, overview, now))
            .or_else(|| progress.map(|progress| format!("{:.0}% {}", progress.fraction * 100.0, progress.message)))
            .or_else(|| task.spec.description.clone());
        [
            html! {
                span.check {
                    @if can_select { input type="checkbox" name="id" value=(task.id) aria-label={ "Select " (task.id) }; }
                    (task_link(&task.id))
                }
            },
            widgets::status(task.status),
            html! { (task.app()) },
            html! { span.faint { (task.stage) "/" (task.stages()) " " } @if let Some(stage) = stage { (stage.method) } },
            time(task.times.created, now),
            html! { @if let Some(note) = note { span.bad[error.is_some()] { (cut(&note, 140)) } } },
        ]
    };
    table(["Id", "Status", "Application", "Stages", "Created", "Note"], tasks.iter().map(row))
}
