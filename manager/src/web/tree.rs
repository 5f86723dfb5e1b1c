//! The tasks around a task: its subtasks, and those that it waits for or holds up.

use baton_shared::{TaskId, api::Links};
use maud::{Markup, html};

use super::widgets::{cut, links, status, task_link, url};
use crate::{
    api::{Access, Api, Outcome},
    lifecycle::Task,
    store::{Detail, Session, Storage},
};

/// Of one task, and in the whole tree.
const SHOWN: usize = 20;
const SHOWN_IN_ALL: usize = 100;

pub async fn relatives(api: &Api, access: &Access, task: &Task) -> Outcome<Markup> {
    let mut reader = api.node.reader().await?;
    let dependents = if task.has_dependents { reader.dependents(&task.id, 0, SHOWN + 1).await? } else { Vec::new() };
    let groups: [(_, Vec<TaskId>); 4] = [
        ("Parent", task.origin.parent.iter().map(|parent| parent.id.clone()).collect()),
        ("Depends on", task.spec.depends_on().to_vec()),
        ("Holds up", dependents.into_iter().map(|(_, id)| id).collect()),
        ("Next task", task.spec.next_task.iter().cloned().collect()),
    ];
    let mut sections = Vec::new();
    for (title, ids) in groups.iter().filter(|(_, ids)| !ids.is_empty()) {
        let mut items = Vec::new();
        for id in ids.iter().take(SHOWN) {
            items.push(match reader.task_with(Detail::Brief, id).await? {
                Some(other) if access.sees(other.app()) => summary(&other),
                Some(_) => html! { span.faint { "A task of another application" } },
                None => html! { (id) span.faint { " does not exist" } },
            });
        }
        sections.push((
            *title,
            html! { ul.tree { @for item in items { li { (item) } } @if ids.len() > SHOWN { li { "…" } } } },
        ));
    }
    if task.subtasks_after.is_some() {
        sections.push(("Subtasks", subtasks(&mut reader, access, task, &mut SHOWN_IN_ALL.clone()).await?));
    }
    Ok(html! { @for (title, list) in sections { section.card { h2 { (title) } (list) } } })
}

async fn subtasks(reader: &mut Session, access: &Access, parent: &Task, room: &mut usize) -> Outcome<Markup> {
    let Some(first) = parent.subtasks_after else { return Ok(html! {}) };
    let most = SHOWN.min(*room);
    let (found, mut items) = (reader.subtasks(&parent.id, first, most + 1, Detail::Brief).await?.0, Vec::new());
    *room -= found.len().min(most);
    for task in found.iter().take(most).filter(|task| access.sees(task.app())) {
        items.push(html! { (summary(task)) (Box::pin(subtasks(reader, access, task, room)).await?) });
    }
    Ok(html! {
        ul.tree {
            @for item in items { li { (item) } }
            @if found.len() > most {
                li { a href=(url("/tasks", [("parent_id", parent.id.as_str())])) { "All its subtasks" } }
            }
        }
    })
}

fn summary(task: &Task) -> Markup {
    let result = task.results.last().filter(|_| task.spec.is_result == Some(true));
    html! {
        (status(task.status)) " " (task_link(&task.id)) " "
        @if let Some(stage) = task.spec.commands.first() { span.faint { (stage.method) " " } }
        @if let Some(error) = &task.error { span.bad { (cut(&error.to_string(), 100)) } }
        @if let Some(result) = result {
            @match Links::of(result) {
                Some(found) => (links(&found)),
                None => code { (cut(result.text(), 100)) },
            }
        }
    }
}
