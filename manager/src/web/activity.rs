//! Charts for all tasks, an application or a method, with the totals of each method.

use baton_shared::api::MethodCounts;
use maud::html;

use super::{
    chart::{charts, mean, ranges},
    page::{Page, Shown},
    widgets::{number, table, text, url},
};
use crate::api::{Caller, Params, State};

const SHOWN: usize = 200;

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    let (activity, range) = (api.activity(&caller, &params).await?, params.range()?);
    let chosen: Vec<_> =
        ["app_name", "method"].into_iter().filter_map(|name| Some((name, params.values(name).last()?))).collect();
    let row = |MethodCounts { app_name, method, counts }: &MethodCounts| {
        let (app, both) = ([("app_name", app_name.as_str())], [("app_name", app_name.as_str()), ("method", method)]);
        let here = |query: &[_]| url("/activity", query.iter().copied().chain([("range", range.as_str())]));
        [
            html! { a href=(here(&both)) { (method) } },
            html! { a href=(here(&app)) { (app_name) } },
            html! { a href=(url("/tasks", both)) { (number(counts.finished)) } },
            html! { @if counts.failed > 0 { a.bad href=(url("/errors", both)) { (number(counts.failed)) } } @else { "0" } },
            text(mean(counts.mean_wait())),
            text(mean(counts.mean_duration())),
        ]
    };
    let body = html! {
        div.heading {
            h1 { "Activity" @for (_, value) in &chosen { span.faint { " · " (value) } } }
            (ranges("/activity", &chosen, range))
        }
        section.card { (charts(&activity.points, range, api.now())) }
        @if !activity.methods.is_empty() {
            (table(["Method", "Application", "Finished", "Failures", "Mean wait", "Mean duration"],
                activity.methods.iter().take(SHOWN).map(row)))
        }
        @if activity.methods.len() > SHOWN { p.faint { "These are the busiest " (SHOWN) "." } }
        @if !chosen.is_empty() { a href=(url("/activity", [("range", range.as_str())])) { "← All applications" } }
    };
    Ok(Page::live(&api, &caller, "Activity", body))
}
