//! Charts for all tasks, an application or a method, with the totals of each method.

use baton_shared::api::MethodCounts;
use maud::html;

use super::{
    chart::{charts, mean, ranges},
    page::{Page, Shown},
    widgets::{number, table, text, url},
};
use crate::api::{Caller, MOST_APPS, Params, State};

const SHOWN: usize = 200;

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    let (activity, range) = (api.activity(&caller, &params).await?, params.range()?);
    let chosen: Vec<_> =
        ["app_name", "method"].into_iter().filter_map(|name| Some((name, params.values(name).last()?))).collect();
    let row = |MethodCounts { app_name, method, counts }: &MethodCounts| {
        let (app, both) = ([("app_name", app_name.as_str())], [("app_name", app_name.as_str()), ("method", method)]);
        let here = |query: &[_]| url("/activity", query.iter().copied().chain([("range", range.as_str())]));
        // The lists go by the tasks as they are now, so they would not have these numbers.
        let cells = [
            html! { a href=(here(&both)) { (method) } },
            html! { a href=(here(&app)) { (app_name) } },
            text(number(counts.finished)),
            html! { span.bad[counts.failed > 0] { (number(counts.failed)) } },
            text(mean(counts.mean_wait())),
            text(mean(counts.mean_duration())),
            html! { span.inline { a href=(url("/tasks", both)) { "All its tasks" } a href=(url("/errors", both)) { "Failed now" } } },
        ];
        (format!("{both:?}"), cells)
    };
    let apps = api.overview_for(&caller).await?.stats.apps.len();
    let is_of_some = apps > MOST_APPS && caller.apps.is_none() && !params.has("app_name");
    let body = html! {
        div.heading {
            h1 { "Activity" @for (_, value) in &chosen { span.faint { " · " (value) } } }
            (ranges("/activity", &chosen, range))
        }
        section.card { (charts(&activity.points, range, api.now())) }
        @if !activity.methods.is_empty() {
            (table(["Method", "Application", "Finished", "Failed tries", "Mean wait", "Mean duration", ""],
                activity.methods.iter().take(SHOWN).map(row)))
        }
        @if activity.methods.len() > SHOWN { p.faint { "These are the busiest " (SHOWN) "." } }
        @if is_of_some { p.faint { "Methods are counted only in the " (MOST_APPS) " largest applications. The overview leads to the others." } }
        @if !chosen.is_empty() { a href=(url("/activity", [("range", range.as_str())])) { "← All applications" } }
    };
    Ok(Page::live(&api, &caller, "Activity", body))
}
