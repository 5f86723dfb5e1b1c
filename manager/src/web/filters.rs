//! The form that chooses tasks. All of it is in the URL, under the names that the API has.

use baton_shared::Status;
use maud::{Markup, html};

use crate::{api::Params, scheduler::Overview};

/// Each parameter, and its label. Those after the first `ALWAYS_SHOWN` are folded away while they are empty.
const FILTERS: [(&str, &str); 12] = [
    ("q", "Text"),
    ("status", "Status"),
    ("app_name", "Application"),
    ("method", "Method"),
    ("error_type", "Error type"),
    ("after", "After"),
    ("before", "Before"),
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
                    "after" | "before" => input name=(name) value=[value] placeholder="2h, or a time";,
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

/// What is chosen is always on offer, so that the form says what the list shows.
fn choice<'a>(name: &str, options: impl IntoIterator<Item = &'a str>, chosen: Option<&'a str>) -> Markup {
    let mut options: Vec<_> = options.into_iter().collect();
    options.extend(chosen.filter(|chosen| !options.contains(chosen)));
    html! {
        select name=(name) {
            option value="" { "Any" }
            @for option in options { option value=(option) selected[Some(option) == chosen] { (option) } }
        }
    }
}
