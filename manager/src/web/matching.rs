//! An action on all tasks that match a filter. It counts them, asks, and then acts, a part in each request.

use std::time::Duration;

use axum::http::StatusCode;
use baton_shared::api::BulkAction;
use maud::{Markup, html};

use super::{
    filters,
    page::{Page, Shown},
    widgets::{counted, hidden},
};
use crate::api::{Access, Api, Params};

const PART: Duration = Duration::from_millis(700);
/// Counting stops here, so that the question comes soon.
const MOST_COUNTED: u64 = 100_000;

/// What it does, and what it has done.
pub fn verbs(action: BulkAction) -> (&'static str, &'static str) {
    match action {
        BulkAction::Retry => ("Retry", "Retried"),
        BulkAction::Cancel => ("Cancel", "Cancelled"),
        BulkAction::Pause => ("Pause", "Paused"),
        BulkAction::Resume => ("Resume", "Resumed"),
        BulkAction::Delete => ("Delete", "Deleted"),
    }
}

pub async fn act(api: &Api, caller: &Access, action: BulkAction, form: &Params) -> Shown {
    let (filter, is_confirmed) = (api.filter(form.query()?, caller)?, form.get("confirmed")?.unwrap_or(false));
    let progress = api.bulk((action, !is_confirmed), filter, form.get("cursor")?, PART).await?;
    let more = if is_confirmed { progress.changed } else { progress.matched };
    let count = form.get::<u64>("count")?.unwrap_or(0).saturating_add(more);
    let (newest, tasks, (verb, done)) =
        (form.get("newest")?.or(progress.newest), counted(count, "task"), verbs(action));
    // The script posts the form `#more` at once, and `#question` if its user agrees.
    let ask = |id: &str, notice: String, fields: Markup, button: &str| {
        let body = html! {
            form.card id=(id) method="post" action="/tasks" {
                p #notice { (notice) }
                (hidden(filters::given(form).chain([("all", action.as_str())])))
                (fields)
                button.danger { (button) }
            }
        };
        Ok(Page::bare(StatusCode::OK, &format!("{verb} all matching"), body))
    };
    let field = |name, value: String| hidden([(name, value.as_str())]);
    if let Some(next) = progress.next.filter(|_| is_confirmed || count <= MOST_COUNTED) {
        let fields = html! {
            (field("cursor", next.to_string())) (field("count", count.to_string())) (field("confirmed", is_confirmed.to_string()))
            @if let Some(newest) = newest { (field("newest", newest.to_string())) }
        };
        return ask(
            "more",
            format!("{} {tasks} so far…", if is_confirmed { done } else { "Counted" }),
            fields,
            "Go on",
        );
    }
    if is_confirmed {
        return Ok(Page::done(&format!("{done} {tasks}.")));
    }
    let which = filters::in_words(form);
    let Some(newest) = newest else {
        let notice = format!("There is no task to {}. {which}", action.as_str());
        return Ok(Page::notice(StatusCode::OK, "Nothing to do", &notice));
    };
    let tasks = if progress.next.is_some() { format!("more than {}", counted(MOST_COUNTED, "task")) } else { tasks };
    let warning = match action {
        BulkAction::Cancel => " Cancelling a cron task ends its schedule.",
        BulkAction::Delete => " This cannot be undone.",
        _ => "",
    };
    // It starts from the newest that was counted, so a task that is submitted while the question is up is left alone.
    let fields = html! { (field("cursor", newest.saturating_add(1).to_string())) (hidden([("confirmed", "true")])) };
    ask("question", format!("{verb} {tasks}? {which}{warning}"), fields, &format!("{verb} {tasks}"))
}
