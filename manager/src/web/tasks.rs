//! The list of tasks.

use baton_shared::{Label, Status, Timestamp, api::BulkAction};
use maud::{Markup, html};

use super::{
    filters, matching,
    page::{Page, Shown},
    times::{time, with_clocks},
    wait_reason::Reasons,
    widgets::{self, call, cut, empty, table, task_link, url},
};
use crate::{
    api::{Access, Api, Caller, Outcome, Params, State, scope_for},
    lifecycle::Task,
    store::{Detail, Found, Match, PageSize},
};

const PAGE: usize = 50;

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    match page(&api, &caller, &params).await {
        Ok(page) => Ok(page),
        Err(problem) => filters::refuse(&api, &caller, ("Tasks", "/tasks"), &params, problem).await,
    }
}

async fn page(api: &Api, caller: &Access, params: &Params) -> Outcome<Page> {
    let (filter, cursor) = (api.filter(params.query()?, caller)?, params.get("cursor")?);
    let id_start = params.get::<String>("id")?;
    let mut found = match &id_start {
        Some(start) => {
            let start = start.trim().parse::<Label>().map_err(|error| error.within("id"))?;
            let tasks =
                api.node.reader().await?.with_id_starting(&start, caller.narrow(None)?.as_deref(), PAGE).await?;
            Found { tasks, ..Found::default() }
        }
        None => api.node.find(&filter, cursor, PageSize::of(PAGE, Detail::Brief)).await?,
    };
    let given: Vec<_> = filters::given(params).collect();
    // A whole id is found at once, however old its task is.
    if let [("q", text)] = given[..]
        && let Ok(id) = text.trim().parse()
        && let Some(task) = api.node.reader().await?.task_with(Detail::Brief, &id).await?
        && caller.sees(task.app())
    {
        found.tasks.retain(|other| other.id != id);
        found.tasks.splice(0..0, cursor.is_none().then_some(task));
    }
    let (reasons, now, tasks) = (Reasons::read(api, caller).await?, api.now(), &found.tasks);
    let may = |action| caller.may(scope_for(action), None);
    let older = found.next.map(|seq| seq.to_string());
    let older = older.map(|next| url("/tasks", given.iter().copied().chain([("cursor", next.as_str())])));
    let body = html! {
        h1 { "Tasks" }
        (filters::form("/tasks", params, &reasons.overview))
        div #found {
            @if !tasks.is_empty() {
                form #list method="post" action=(url("/tasks", given.clone())) data-act {
                    @let may_act = BulkAction::ALL.into_iter().any(may);
                    @if may_act { (buttons(id_start.is_none(), may)) }
                    (list(&found, &reasons, now, may_act))
                }
            } @else if older.is_some() {
            } @else if given.is_empty() && id_start.is_none() && cursor.is_none() {
                (empty("No tasks yet", html! {
                    p { "Submit some with " code { "baton submit FILE" } " or " code { "POST /v1/tasks" } "." }
                }))
            } @else {
                (empty("No task matches", html! { p { "Try a wider filter. Tasks past their retention have been deleted." } }))
            }
        }
        @if id_start.is_some() && tasks.len() == PAGE { p.faint { "These are the first " (PAGE) ". Give more of the id." } }
        nav #pages.inline aria-label="Pages" data-wanted=(PAGE) {
            @if cursor.is_some() { a #newest href=(url("/tasks", given.clone())) { "← Newest" } }
            @if let Some(at) = found.looked_back_to {
                span.faint role="status" { "Searched the tasks that were submitted since " (time(at, now)) "." }
            }
            @if let Some(older) = older { a rel="next" href=(older) { "Older →" } }
        }
    };
    // A search is not repeated, since it may have read millions of rows.
    Ok(Page::live(api, caller, "Tasks", body).still(filter.conditions.needs_scan(), now))
}

fn buttons(for_the_filter: bool, may: impl Fn(BulkAction) -> bool) -> Markup {
    html! {
        div.inline.toolbar {
            label.check { input #every type="checkbox"; "This page" }
            @if may(BulkAction::Retry) { button name="action" value="retry" { "Retry selected" } }
            @if may(BulkAction::Cancel) { button name="action" value="cancel" { "Cancel selected" } }
            @if for_the_filter {
                span.gap {}
                span.faint { "All matching:" }
                // They belong to the filter's form, so they send what its controls show.
                @for action in BulkAction::ALL.into_iter().filter(|action| may(*action)) {
                    @let verb = matching::verbs(action).0;
                    button.danger[matches!(action, BulkAction::Cancel | BulkAction::Delete)] aria-label={ (verb) " all matching" }
                        form="filters" formmethod="post" name="all" value=(action.as_str()) data-act { (verb) }
                }
            }
        }
    }
}

fn list(found: &Found, reasons: &Reasons, now: Timestamp, can_select: bool) -> Markup {
    let row = |task: &Task| {
        let error = task.error.as_ref().filter(|_| matches!(task.status, Status::Failed | Status::Cancelled));
        let progress = task.progress.as_ref().filter(|_| task.status == Status::Executed);
        let why = reasons.why_not_running(task).filter(|_| error.is_none());
        let note = (error.map(ToString::to_string))
            .or_else(|| progress.map(|progress| format!("{:.0}% {}", progress.fraction * 100.0, progress.message)))
            .or_else(|| task.spec.description.clone());
        let cells = [
            html! {
                span.check {
                    @if can_select { input type="checkbox" name="id" value=(task.id) aria-label={ "Select " (task.id) }; }
                    span {
                        (call(task)) br; (task_link(&task.id))
                        @if let Some(Match { field, before, text, after }) = found.matches.get(&task.seq) {
                            br; span.faint { "in its " (field) ": " } code { (before) mark { (text) } (after) }
                        }
                    }
                }
            },
            widgets::status(task.status),
            html! { (task.app()) },
            html! { span.faint { (task.stage) "/" (task.stages()) } },
            time(task.times.created, now),
            html! {
                @if let Some(why) = why { span { (with_clocks(&cut(&why, 200))) } }
                @else if let Some(note) = note { span.bad[error.is_some()] { (cut(&note, 140)) } }
            },
        ];
        (task.id.clone(), cells)
    };
    table(["Task", "Status", "Application", "Stages", "Created", "Note"], found.tasks.iter().map(row))
}
