//! Failures in groups, commonest first.

use std::time::Duration;

use baton_shared::{
    Timestamp,
    api::{ErrorGroup, Scope},
};
use maud::{Markup, html};

use super::{
    filters,
    page::{Page, Shown},
    times::time,
    widgets::{cut, empty, hidden, number, table, task_url, text, url},
};
use crate::{
    api::{Access, Api, Caller, Outcome, Params, State},
    lifecycle::RUN_ROWS,
};

const COUNTING_TIME: Duration = Duration::from_millis(500);
const SHOWN: usize = 200;

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    match page(&api, &caller, &params).await {
        Ok(page) => Ok(page),
        Err(problem) => filters::refuse(&api, &caller, ("Errors", "/errors"), &params, problem).await,
    }
}

async fn page(api: &Api, caller: &Access, params: &Params) -> Outcome<Page> {
    let filter = api.filter(params.query()?, caller)?;
    let is_search = filter.conditions.needs_scan();
    let found = api.errors(filter, params.get("cursor")?, COUNTING_TIME, Some(SHOWN + 1)).await?;
    let (overview, now) = (api.overview_for(caller).await?, api.now());
    let given: Vec<_> = filters::given(params).collect();
    let body = html! {
        h1 { "Errors" }
        (filters::form("/errors", params, &overview))
        @if found.next.is_some() || params.has("cursor") {
            p.why #partial { "These counts are partial, since there are too many failures to read at once. A narrower filter may count them all." }
        }
        @if !found.errors.is_empty() {
            (groups(&found.errors[..found.errors.len().min(SHOWN)], &given, caller, now))
        } @else if found.next.is_none() {
            (empty(if given.is_empty() { "Nothing has failed" } else { "No failure matches" }, html! { p { "Tasks that are FAILED, and failed runs of cron tasks, are counted here." } }))
        }
        nav.inline aria-label="Pages" {
            @if found.errors.len() > SHOWN { span.faint { "These are the commonest " (SHOWN) "." } }
            @if let Some(at) = found.looked_back_to {
                span.faint { "Counted the tasks that were submitted since " (time(at, now)) "." }
            }
            @if let Some(next) = &found.next {
                a rel="next" href=(url("/errors", given.iter().copied().chain([("cursor", next.as_str())]))) { "Count older ones →" }
            }
        }
    };
    Ok(Page::live(api, caller, "Errors", body).still(is_search && found.next.is_some(), now))
}

/// `given` is the filter that they were found with.
pub fn groups(groups: &[ErrorGroup], given: &[(&str, &str)], access: &Access, now: Timestamp) -> Markup {
    let row = |group: &ErrorGroup| {
        let mut filter =
            vec![("app_name", &*group.app_name), ("method", &group.method), ("error_type", &group.error_type)];
        filter.extend(given.iter().filter(|(name, _)| !["app_name", "method", "error_type"].contains(name)));
        filter.extend(given.iter().all(|(name, _)| *name != "status").then_some(("status", "FAILED")));
        let (has_tasks, example) = (group.count > group.cron_runs, task_url(&group.example.task_id));
        let cells = [
            html! {
                a href=(if has_tasks { url("/tasks", filter.clone()) } else { format!("{example}#runs") }) {
                    strong { (group.error_type) }
                }
                br;
                a.faint href=(example) { (cut(if group.example.message.is_empty() { "An example" } else { &group.example.message }, 140)) }
            },
            html! { strong { (number(group.count)) } @if group.cron_runs > 0 { br; span.faint title="Of each schedule's last 100 runs" { (number(group.cron_runs)) " by cron" } } },
            text(&group.method),
            text(&group.app_name),
            time(group.first_at, now),
            time(group.last_at, now),
            html! {
                // An empty value is no filter at all, and would take in other groups.
                @if has_tasks && access.may(Scope::Retry, Some(&group.app_name)) && filter.iter().all(|(_, value)| !value.is_empty()) {
                    form method="post" action="/tasks" data-act { (hidden(filter)) button name="all" value="retry" { "Retry these" } }
                }
            },
        ];
        (format!("{:?}", (&group.app_name, &group.method, &group.error_type)), cells)
    };
    html! { div #errors { (table(["Error", "Count", "Method", "Application", "First", "Last", ""], groups.iter().map(row)))
        @if groups.iter().any(|group| group.cron_runs >= RUN_ROWS) {
            p.quiet { "Counts by cron are partial. They have only each schedule's last " (RUN_ROWS) " runs, and the newest 10,000 in all." }
        }
    } }
}
