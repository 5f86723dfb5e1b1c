//! The events that have been published.

use baton_shared::{
    TaskId,
    api::{Event, Scope},
    text::glimpse,
};
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    times::time,
    widgets::{empty, table, task_link, text, url},
};
use crate::api::{Caller, Need, Params, State};

/// How many of an event's tasks are shown as links.
const LINKS: usize = 3;

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    if caller.meets(Need::Everywhere(Scope::Read)).is_err() {
        let advice = html! { p { "Events belong to all applications, and this token is for only some of them." } };
        return Ok(Page::live(
            &api,
            &caller,
            "Events",
            html! { h1 { "Events" } (empty("There are no events to show", advice)) },
        ));
    }
    let (page, now) = (api.published(&params).await?, api.now());
    let [event, key] = ["event", "key"].map(|name| params.values(name).last().unwrap_or_default());
    let row = |event: &Event| {
        let cells = [
            time(event.published_at, now),
            html! { a href=(url("/events", [("event", event.event.as_str())])) { (event.event) } },
            html! { @if let Some(key) = &event.key { a href=(url("/events", [("key", key.as_str())])) { (key) } } },
            html! { bdi.faint { (glimpse(&event.data, 100)) } },
            tasks(&event.started, false),
            tasks(&event.woken, event.has_more_woken),
        ];
        (event.id.clone(), cells)
    };
    let body = html! {
        h1 { "Events" }
        form.inline action="/events" {
            label { "Event " input name="event" value=(event); }
            label { "Key " input name="key" value=(key); }
            button { "Find" }
        }
        @if page.events.is_empty() {
            (empty("No such event is kept", html! {
                p { "Publish one with " code { "app.publish(...)" } " or " code { "baton publish NAME" } "." }
            }))
        } @else {
            (table(["Published", "Event", "Key", "Data", "Started", "Woke"], page.events.iter().map(row)))
        }
        @if let Some(next) = &page.next {
            a rel="next" href=(url("/events", [("event", event), ("key", key), ("cursor", next)])) { "Older →" }
        }
    };
    Ok(Page::live(&api, &caller, "Events", body))
}

fn tasks(ids: &[TaskId], has_more: bool) -> Markup {
    html! {
        @for id in ids.iter().take(LINKS) { (task_link(id)) br; }
        @if ids.is_empty() { span.faint { "none" } }
        @if ids.len() > LINKS { span.faint { "and " @if has_more { "over " } (text(ids.len() - LINKS)) " more" } }
    }
}
