//! Each application at a glance.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use baton_shared::{Status, Timestamp, api::AppStats, brief};
use maud::{Markup, html};

use super::{
    chart::{charts, ranges},
    errors,
    page::{Page, Shown},
    widgets::{counted, empty, filter_link, number, status_name, task_link, url},
};
use crate::api::{Caller, Params, State};

const APPS: usize = 20;
const ERRORS: usize = 6;
const COUNTING_TIME: Duration = Duration::from_millis(100);

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    let (overview, now) = (api.overview_for(&caller).await?, api.now());
    let mut apps: Vec<_> = overview.stats.apps.iter().collect();
    apps.sort_by_key(|(name, app)| {
        (trouble(name, app).is_none(), is_board(name), Reverse(app.tasks.values().sum::<u64>()))
    });
    let (range, skipped) = (params.range()?, params.get::<usize>("skip")?.unwrap_or(0).min(apps.len()));
    let shown = &apps[skipped..apps.len().min(skipped + APPS)];
    let names: Vec<_> = shown.iter().map(|(name, _)| name.as_str()).collect();
    let points = api.node.reader().await?.points(range, now, &names, None).await?;
    let (mut filter, since) = (api.filter(Default::default(), &caller)?, range.start(now));
    filter.conditions.failed_after = Some(since);
    let (failures, since) = (api.errors(filter, None, COUNTING_TIME, Some(ERRORS)).await?, since.to_string());
    let page_from = |skip: usize| url("/", [("range", range.as_str()), ("skip", &skip.to_string())]);
    let set_aside = if caller.apps.is_none() { api.set_aside(None).await? } else { Default::default() };
    let body = html! {
        div.heading { h1 { "Overview" } (ranges("/", &[], range)) }
        @if set_aside.count > 0 {
            section.card #set-aside {
                h2.bad { (counted(set_aside.count, "row")) " set aside" }
                p { "The table " code { "tasks" } " will not take these changes. The tasks go on, and the rows are tried again." }
                ul {
                    @for row in &set_aside.rows {
                        li { @if row.is_deleted { (row.id) " (deleted)" } @else { (task_link(&row.id)) } ": " (row.cause) }
                    }
                }
            }
        }
        @if apps.is_empty() {
            (empty("Nothing has run yet", html! {
                p { "An application appears here when it has a task or an executor. Try this one:" }
                pre { r#"echo '{"commands": [{"method": "echo"}]}' | baton submit -"# }
            }))
        } @else {
            (counts(&overview.stats.tasks, None))
        }
        @if !failures.errors.is_empty() || overview.stats.tasks.get(&Status::Failed) > Some(&0) {
            section #commonest {
                div.heading {
                    h2 {
                        "Commonest errors of the last " (range.as_str())
                        @if failures.next.is_some() { span.bad { " (partial: it has not counted them all yet)" } }
                    }
                    a href="/errors" { "All errors, of any time" }
                }
                @if !failures.errors.is_empty() {
                    (errors::groups(&failures.errors[..failures.errors.len().min(ERRORS)], &[("failed_after", &since)], &caller, now))
                } @else if failures.next.is_none() {
                    p.quiet { "The tasks that are FAILED all failed before that." }
                }
            }
        }
        @for (name, app) in shown {
            @let own = points.iter().filter(|(app, _)| app == *name).map(|(_, point)| point);
            @let methods = url("/activity", [("app_name", name.as_str()), ("range", range.as_str())]);
            (application(name, app, charts(own, range, now), &methods, now))
        }
        @if apps.len() > APPS {
            nav.inline aria-label="Pages" {
                @if skipped > 0 { a href=(page_from(skipped.saturating_sub(APPS))) { "← Back" } }
                span.faint { (shown.len()) " of " (counted(apps.len() as u64, "application")) ", those in trouble first" }
                @if skipped + APPS < apps.len() { a rel="next" href=(page_from(skipped + APPS)) { "More →" } }
            }
        }
    };
    Ok(Page::live(&api, &caller, "Overview", body))
}

fn counts(counts: &BTreeMap<Status, u64>, app: Option<&str>) -> Markup {
    html! {
        ul.counts {
            @for (status, count) in counts.iter().filter(|(_, count)| **count > 0) {
                @let query = app.map(|app| ("app_name", app)).into_iter().chain([("status", status.as_str())]);
                li data-key=(status) {
                    a class={ "status " (status) } href=(url("/tasks", query)) { strong { (number(*count)) } " " (status_name(*status)) }
                }
            }
        }
    }
}

fn is_board(name: &str) -> bool {
    baton_shared::AppName::board_in(name).is_some()
}

fn trouble(name: &str, app: &AppStats) -> Option<String> {
    if app.limits.paused {
        Some("It is paused, so no task starts.".to_owned())
    } else if app.backlog > 0 && name.is_empty() {
        Some("No executor that takes tasks has the methods of these.".to_owned())
    } else if app.backlog > 0 && app.slots == 0 && app.executors > 0 {
        Some("Tasks are due, and all its executors are drained.".to_owned())
    } else if app.backlog > 0 && app.slots == 0 && !is_board(name) {
        Some("Tasks are due, and it has no live executor.".to_owned())
    } else {
        app.warning.clone()
    }
}

fn application(name: &str, app: &AppStats, charts: Markup, methods_url: &str, now: Timestamp) -> Markup {
    let running = app.tasks.get(&Status::Executed).copied().unwrap_or(0);
    html! {
        section.card data-key={ "application " (name) } {
            div.heading {
                h2 { @if name.is_empty() { "No application" } @else { (filter_link("app_name", name)) } }
                (counts(&app.tasks, Some(name)))
            }
            @if let Some(trouble) = trouble(name, app) { p.why { (trouble) } }
            ul.figures {
                li { "Backlog" strong { (number(app.backlog + app.held_by_keys)) } }
                @if app.held_by_keys > 0 { li.held { "Of those, wait for a key" strong { (number(app.held_by_keys)) } } }
                li { "Oldest due" @if app.held_by_keys > 0 { ", of the rest" } strong { (app.oldest_due.map_or("–".to_owned(), |due| brief(now.since(due)))) } }
                li { "Running" strong { (number(running)) } }
                @if !name.is_empty() && !is_board(name) {
                    li { "Executors" strong { (app.executors) } }
                    li { "Slots" strong { (number(app.slots.into())) } }
                }
                @if let Some(most) = app.limits.max_concurrency { li { "At most" strong { (most) " at once" } } }
                @if let Some(most) = app.group_concurrency { li { "Each group" strong { (most) " at once" } } }
                @if let Some(rate) = app.limits.rate_limit { li { "Rate limit" strong { (rate.count) " in " (rate.per) } } }
                @if !name.is_empty() { li.last { a href=(methods_url) { "By method" } } }
            }
            (charts)
        }
    }
}
