//! The small parts that pages are made of. All text in them is escaped.

use std::fmt::Display;

pub use baton_shared::text::cut;
use baton_shared::{
    Json, Status, TaskSpec,
    api::Links,
    json,
    text::{cut_in_middle, glimpse},
};
use maud::{Markup, html};
use url::form_urlencoded;

use crate::lifecycle::Task;

/// How much of one value is shown.
const VALUE_BYTES: usize = 8_000;
const MEMBERS: usize = 40;

pub fn status(status: Status) -> Markup {
    html! { span class={ "status " (status) } { (status_name(status)) } }
}

/// `EXECUTED` reads as if it had ended.
pub fn status_name(status: Status) -> &'static str {
    if status == Status::Executed { "EXECUTED · Running" } else { status.as_str() }
}

pub fn number(count: u64) -> String {
    let digits = count.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn counted(count: u64, thing: &str) -> String {
    format!("{} {thing}{}", number(count), if count == 1 { "" } else { "s" })
}

pub fn url<'a>(path: &str, query: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
    if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
}

pub fn task_url(id: &str) -> String {
    format!("/tasks/{}", form_urlencoded::byte_serialize(id.as_bytes()).collect::<String>().replace('+', "%20"))
}

pub fn task_link(id: &str) -> Markup {
    html! { a.id href=(task_url(id)) { (id) } }
}

/// What a task is: the method that it has reached, and a glimpse of its item or its params.
pub fn call(task: &Task) -> Markup {
    let Some(stage) = task.spec.commands.get(task.stage as usize).or(task.spec.commands.first()) else {
        return html! {};
    };
    let values = [&task.origin.inputs.item, &stage.params, &task.spec.kws].into_iter().flatten();
    let shown = values.into_iter().find(|value| !matches!(value.text(), "{}" | "null"));
    html! { strong { (stage.method) } @if let Some(value) = shown { " " bdi.faint { (glimpse(value, 70)) } } }
}

/// Fields that a form sends and does not show.
pub fn hidden<'a>(fields: impl IntoIterator<Item = (&'a str, &'a str)>) -> Markup {
    html! { @for (name, value) in fields { input type="hidden" name=(name) value=(value); } }
}

/// A link to the tasks that have this value.
pub fn filter_link(field: &str, value: &str) -> Markup {
    html! { a href=(url("/tasks", [(field, value)])) { (value) } }
}

pub fn schedule(spec: &TaskSpec) -> Option<Markup> {
    Some(html! { code { (spec.cron.as_ref()?) } " " span.faint { (spec.timezone.as_deref().unwrap_or("UTC")) } })
}

pub fn empty(title: &str, advice: Markup) -> Markup {
    html! { div.empty { h2 { (title) } (advice) } }
}

/// Each row has a key, by which a refresh knows it. Each cell is labelled, so that a narrow screen can show a row as a block.
pub fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = (impl Display, [Markup; N])>) -> Markup {
    html! {
        table {
            thead { tr { @for name in header {
                th scope="col" { @if name.is_empty() { span.unseen { "Actions" } } @else { (name) } }
            } } }
            tbody {
                @for (key, row) in rows {
                    tr data-key=(key) { @for (name, cell) in header.iter().zip(row) { td data-label=(name) { (cell) } } }
                }
            }
        }
    }
}

pub fn text(value: impl Display) -> Markup {
    html! { (value.to_string()) }
}

/// Names and values, less those that have no value.
pub fn facts<'a>(facts: impl IntoIterator<Item = (&'a str, Option<Markup>)>) -> Markup {
    html! { dl { @for (name, value) in facts { @if let Some(value) = value { dt { (name) } dd { (value) } } } } }
}

/// Links as links, an object by its members, text bare, and anything else as its JSON.
pub fn value(value: &Json) -> Markup {
    let plain = |json: &Json| {
        let text = json::string(json.raw()).filter(|text| !text.is_empty());
        let text = text.as_deref().unwrap_or(json.text());
        let may_scroll = text.len() > 200 || text.lines().count() > 10;
        html! { pre tabindex=[may_scroll.then_some(0)] { (cut_in_middle(text, VALUE_BYTES)) } }
    };
    if let Some(links) = Links::of(value) {
        return self::links(&links);
    }
    match json::members(value.raw()).filter(|members| (1..=MEMBERS).contains(&members.len())) {
        Some(members) => facts(members.iter().map(|(name, member)| (name.as_str(), Some(plain(&Json::from(*member)))))),
        None => plain(value),
    }
}

/// Only a web address is a link: any other could run a script.
pub fn links(Links { links, msg }: &Links) -> Markup {
    let web = |url: &str| url::Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    html! {
        @if let Some(message) = msg { p { (cut(message, VALUE_BYTES)) } }
        ul.links {
            @for link in links.iter().take(100) {
                @match web(&link.url) {
                    Some(url) => li { a href=(url) rel="noreferrer" { (cut(&link.text, 300)) } },
                    None => li { (cut(&link.text, 300)) ": " code { (cut(&link.url, 300)) } },
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_are_grouped() {
        assert_eq!([0, 999, 1_000, 1_234_567].map(super::number), ["0", "999", "1,000", "1,234,567"]);
    }
}
