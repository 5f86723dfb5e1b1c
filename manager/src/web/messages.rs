//! What a task waits for, with a form for each message, and the messages that it has not read.

use axum::http::StatusCode;
use baton_shared::{Invalid, Json, Label, TaskId, Timestamp, json};
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    times::{time, with_clocks},
    widgets::{cut, hidden, number, table},
};
use crate::{
    api::{Api, Outcome, Params, Problem},
    lifecycle::{Awaited, Task, Wait, control::Command, describe},
};

const SHOWN: usize = 100;

/// It differs for a later wait of the same name.
fn key(task: &Task, wait: &Wait) -> String {
    baton_shared::text::digest(&format!("{} {} {:?} {}", task.job_id, task.stage, wait.step, wait.began))
}

/// A task that is paused or has no executor leaves it unread, so its wait is still open.
fn has_come(task: &Task, wanted: Option<&Label>) -> bool {
    task.mailbox.after(0).any(|(_, name, _)| wanted.is_none() || name == wanted)
}

fn form(id: &TaskId, wait: &str, name: Option<&str>, text: &str) -> Markup {
    html! {
        form.message data-key=(name.unwrap_or_default()) method="post" action="/tasks" data-act {
            (hidden([("id", id.as_str()), ("wait", wait), ("name", name.unwrap_or_default())]))
            label {
                span { "The message " @if let Some(name) = name { code { (name) } } ", as JSON" }
                textarea name="message" rows="2" spellcheck="false" placeholder="{\"approved\": true}" { (text) }
            }
            button.primary name="action" value="send" { "Send" @if let Some(name) = name { " " (cut(name, 24)) } }
        }
    }
}

pub fn open_waits(task: &Task, can_send: bool, now: Timestamp) -> Markup {
    let waits = || task.open_waits().iter().filter(|wait| !wait.is_for(&Awaited::Dependencies));
    html! {
        @if waits().next().is_some() {
            section #waits.card {
                h2 { "Open waits" }
                @for wait in waits().take(SHOWN) {
                    @let key = key(task, wait);
                    div.wait data-key=(key) {
                        p {
                            @if let Some(step) = &wait.step { strong { (step) } " " }
                            @if wait.sides[0].name.is_some() { "ends with the first of these. " }
                            span.faint { "since " } (time(wait.began, now))
                        }
                        @for side in wait.sides.iter().take(SHOWN) {
                            div.side {
                                @if let Some(name) = &side.name { strong { (name) } ": " }
                                @if matches!(&side.on, Awaited::Message(name) if has_come(task, name.as_ref())) {
                                    (describe::awaited(task, &side.on)) " has come, and is read when the task goes on."
                                } @else if let (Awaited::Message(name), true) = (&side.on, can_send) {
                                    (form(&task.id, &key, name.as_deref(), ""))
                                } @else {
                                    (with_clocks(&describe::awaited(task, &side.on)))
                                }
                            }
                        }
                    }
                }
                @if waits().count() > SHOWN { p.faint { "These are the first " (SHOWN) " of " (number(waits().count() as u64)) "." } }
            }
        }
    }
}

/// The oldest of them.
pub fn unread(task: &Task) -> Markup {
    let rows = task.mailbox.after(0).take(SHOWN).map(|(number, name, message)| {
        let name = html! { strong { (name.map_or("", |name| name.as_str())) } };
        (number, [name, html! { code { (cut(message.text(), 300)) } }])
    });
    let count = task.mailbox.messages.len();
    html! {
        @if count > 0 {
            section #unread {
                h2 { "Unread messages (" (count) ")" }
                (table(["Name", "Message"], rows))
                @if count > SHOWN { p.faint { "These are the oldest " (SHOWN) "." } }
            }
        }
    }
}

pub async fn send(api: &Api, id: &TaskId, sent: &Params) -> Shown {
    let (name, wait) = (sent.get::<Label>("name")?, sent.get::<String>("wait")?.unwrap_or_default());
    let text = sent.values("message").last().unwrap_or_default();
    Ok(match deliver(api, id, &wait, name.clone(), text).await {
        Ok(()) => {
            Page::done(&format!("Sent {} to {id}.", name.map_or("the message".into(), |name| format!("“{name}”"))))
        }
        Err(problem) => Page::refusal(problem, form(id, &wait, name.as_deref(), text)),
    })
}

async fn deliver(api: &Api, id: &TaskId, wait: &str, name: Option<Label>, text: &str) -> Outcome<()> {
    let text = Some(text.trim()).filter(|text| !text.is_empty()).unwrap_or("null");
    let message = json::check_depth(text).and_then(|()| text.parse::<Json>());
    let message =
        message.map_err(|error| Invalid::new(format!("Nothing was sent. Put text in double quotes: {error}")))?;
    // Or it would stay unread, and answer some later wait.
    let task = api.task(id).await?;
    if task.open_waits().iter().all(|open| key(&task, open) != wait) {
        return Err(Problem::new(StatusCode::CONFLICT, "Nothing was sent, since that wait has ended."));
    }
    if has_come(&task, name.as_ref()) {
        return Err(Problem::new(StatusCode::CONFLICT, "Nothing was sent, since that wait already has its message."));
    }
    let once = format!("{wait} {}", message.text());
    api.command(id.clone(), Command::message(message, name, Some(&once))).await.map(drop)
}
