//! The form that chooses tasks. All of it is in the URL, under the names that the API has.

use baton_shared::Status;
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    widgets::status_name,
};
use crate::{
    api::{Access, Api, Params, Problem},
    scheduler::Overview,
};

/// Each parameter, and its label. Those after the first `ALWAYS_SHOWN` are folded away while they are empty.
const FILTERS: [(&str, &str); 13] = [
    ("q", "Text"),
    ("status", "Status"),
    ("app_name", "Application"),
    ("method", "Method"),
    ("error_type", "Error type"),
    ("after", "After"),
    ("before", "Before"),
    ("failed_after", "Failed after"),
    ("group", "Group"),
    ("parent_id", "Parent"),
    ("user_id", "User"),
    ("type", "Type"),
    ("executor_id", "Executor"),
];
const ALWAYS_SHOWN: usize = 4;
/// With more, the name is typed.
const MOST_CHOICES: usize = 200;

pub fn given(params: &Params) -> impl Iterator<Item = (&str, &str)> {
    FILTERS.into_iter().flat_map(|(name, _)| params.values(name).map(move |value| (name, value)))
}

pub fn in_words(params: &Params) -> String {
    let each =
        FILTERS.into_iter().flat_map(|(name, label)| params.values(name).map(move |value| format!("{label}: {value}")));
    match Vec::from_iter(each).join(", ") {
        none if none.is_empty() => "There is no filter, so this covers every application.".to_owned(),
        words => format!("The filter is {words}."),
    }
}

pub fn form(path: &str, params: &Params, overview: &Overview) -> Markup {
    let statuses = Some(Vec::from_iter(params.values("status")).join(",")).filter(|all| !all.is_empty());
    let apps = &overview.stats.apps;
    let control = |&(name, label): &(&str, &str)| {
        let value = params.values(name).last();
        html! {
            label {
                (label)
                @match name {
                    "status" => (choice(name, Status::ALL.map(Status::as_str), statuses.as_deref())),
                    "app_name" if apps.len() <= MOST_CHOICES => {
                        (choice(name, apps.keys().map(String::as_str).filter(|name| !name.is_empty()), value))
                    }
                    "after" | "before" | "failed_after" => input name=(name) value=[value] placeholder="2h, or a time";,
                    _ => input name=(name) value=[value];,
                }
            }
        }
    };
    let (first, rest) = FILTERS.split_at(ALWAYS_SHOWN);
    html! {
        form #filters.filters action=(path) {
            div.inline {
                @for filter in first { (control(filter)) }
                button { "Filter" }
                @if given(params).next().is_some() { a href=(path) { "Clear" } }
            }
            details open[rest.iter().any(|(name, _)| params.values(name).next().is_some())] {
                summary { "More filters" }
                div.inline { @for filter in rest { (control(filter)) } }
            }
        }
    }
}

/// The form again, with the cause, if the reader can mend that.
pub async fn refuse(
    api: &Api,
    access: &Access,
    (title, path): (&'static str, &str),
    params: &Params,
    problem: Problem,
) -> Shown {
    if problem.status.is_server_error() {
        return Err(problem.into());
    }
    let body = html! {
        h1 { (title) }
        (form(path, params, &api.overview_for(access).await?))
        p.why #notice role="alert" { (problem.detail) }
    };
    Ok(Page::live(api, access, title, body).with_status(problem.status))
}

/// What is chosen is always on offer, so that the form says what the list shows.
fn choice<'a>(name: &str, options: impl IntoIterator<Item = &'a str>, chosen: Option<&'a str>) -> Markup {
    let mut options: Vec<_> = options.into_iter().collect();
    options.extend(chosen.filter(|chosen| !options.contains(chosen)));
    html! {
        select name=(name) {
            option value="" { "Any" }
            @for option in options { option value=(option) selected[Some(option) == chosen] {
                @match option.parse() { Ok(status) if name == "status" => (status_name(status)), _ => (option) }
            } }
        }
    }
}
