//! The tasks around a task: its parent, its next task, and its subtasks, with those in trouble first.

use baton_shared::{Status, api::Links};
use maud::{Markup, html};

use super::widgets::{call, cut, links, status, task_link, url};
use crate::{
    api::{Access, Api, Outcome},
    lifecycle::Task,
    store::Detail,
};

/// Of one task, and in the whole tree.
const SHOWN: usize = 20;
const SHOWN_IN_ALL: usize = 100;

pub async fn relatives(api: &Api, access: &Access, task: &Task) -> Outcome<Markup> {
    let (parent, mut sections) = (task.origin.parent.as_ref().map(|parent| &parent.id), Vec::new());
    for (title, id) in [("Parent", parent), ("Next task", task.spec.next_task.as_ref())] {
        let Some(id) = id else { continue };
        let item = match api.node.reader().await?.task_with(Detail::Brief, id).await? {
            Some(other) if access.sees(other.app()) => summary(&other),
            Some(_) => html! { span.faint { "A task of another application" } },
            None => html! { (id) span.faint { " does not exist" } },
        };
        sections.push((title, html! { ul.tree { li { (item) } } }));
    }
    if task.subtasks_after.is_some() {
        sections.push(("Subtasks", subtasks(api, access, task, &mut SHOWN_IN_ALL.clone()).await?));
    }
    Ok(html! { @for (title, list) in sections { section.card data-key=(title) { h2 { (title) } (list) } } })
}

async fn subtasks(api: &Api, access: &Access, parent: &Task, room: &mut usize) -> Outcome<Markup> {
    if parent.subtasks_after.is_none() {
        return Ok(html! {});
    }
    let (most, mut items) = (SHOWN.min(*room), Vec::new());
    let found = api.node.reader().await?.subtasks_by_trouble(parent, most + 1).await?;
    *room -= found.len().min(most);
    for task in found.iter().take(most).filter(|task| access.sees(task.app())) {
        items.push(
            html! { li data-key=(task.id) { (summary(task)) (Box::pin(subtasks(api, access, task, room)).await?) } },
        );
    }
    let all = [("parent_id", parent.id.as_str())];
    Ok(html! {
        ul.tree {
            @for item in items { (item) }
            @if found.iter().take(most).any(|task| !access.sees(task.app())) { li.faint { "Some are of other applications, which this token cannot see." } }
            @if found.len() > most {
                li.inline {
                    a href=(url("/tasks", all)) { "All its subtasks" }
                    @if found[0].status == Status::Failed { a href=(url("/errors", all)) { "Their errors" } }
                }
            }
        }
    })
}

fn summary(task: &Task) -> Markup {
    let result = task.results.last().filter(|_| task.spec.is_result == Some(true));
    html! {
        (status(task.status)) " " (task_link(&task.id)) " " (call(task)) " "
        @if let Some(error) = &task.error { span.bad { (cut(&error.to_string(), 100)) } }
        @if let Some(result) = result {
            @match Links::of(result) {
                Some(found) => (links(&found)),
                None => code { (cut(result.text(), 100)) },
            }
        }
    }
}
