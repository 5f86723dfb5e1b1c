//! The steps of a durable function, drawn on the same scale as the task's timeline.

use baton_shared::{Status, Timestamp, api::Step, brief};
use maud::{Markup, html};

use super::{
    timeline::Scale,
    widgets::{cut, number, table, text},
};
use crate::{
    api::{Api, Outcome},
    lifecycle::{Task, describe, rewind},
    store::Detail,
};

const PAGE: u32 = 100;

/// The page of them that ends before the step numbered `before`, or else the last.
pub async fn steps(api: &Api, task: &Task, before: Option<u32>, can_manage: bool) -> Outcome<Markup> {
    let (now, count) = (api.now(), task.steps.all.count);
    let until = before.unwrap_or(count).min(count);
    let from = until.saturating_sub(PAGE);
    let waits =
        || task.open_waits().iter().filter(|_| until == count).filter_map(|wait| Some((wait.step.as_ref()?, wait)));
    if count == 0 && waits().next().is_none() {
        return Ok(html! {});
    }
    let steps = api.node.reader().await?.steps_of(task, from..until, Detail::Brief).await?;
    let (scale, can_rewind) = (Scale::of(task, now), can_manage && rewind::check_allowed(task).is_ok());
    let bar =
        |colour, began: Timestamp, ended: Timestamp| scale.bar(colour, began, ended, Some(brief(ended.since(began))));
    let row = |step: &Step| {
        let (colour, outcome) = match &step.error {
            Some(error) => (Status::Failed, html! { span.bad { (cut(&error.to_string(), 300)) } }),
            None => (Status::Finished, html! { code { (cut(step.result.text(), 300)) } }),
        };
        let again = html! { @if can_rewind { (again_button(task, step)) } };
        [
            html! { strong { (step.name) } },
            text(step.stage),
            outcome,
            bar(colour, step.started_at, step.finished_at),
            again,
        ]
    };
    let waiting = waits().take(PAGE as usize).map(|(name, wait)| {
        let reason = text(format!("waiting for {}", describe::wait(task, wait)));
        [html! { strong { (name) } }, text(task.stage), reason, bar(Status::Waiting, wait.began, now), html! {}]
    });
    Ok(html! {
        section #steps {
            h2 { "Steps" @if task.steps.are_of_last_run { " of the last run" } }
            (table(["Step", "Stage", "Result", "Lasted", ""], steps.iter().map(row).chain(waiting)))
            @if count > PAGE {
                p.inline {
                    span.faint { (number((from + 1).into())) " to " (number(until.into())) " of " (number(count.into())) }
                    @if from > 0 { a href={ "?steps_before=" (from.max(PAGE)) "#steps" } { "Earlier" } }
                    @if until < count { a href={ "?steps_before=" (until + PAGE) "#steps" } { "Later" } }
                }
            }
        }
    })
}

/// The oldest of them.
pub fn unread_messages(task: &Task) -> Markup {
    let rows = task.mailbox.after(0).take(PAGE as usize).map(|(_, name, message)| {
        [html! { strong { (name.map_or("", |name| name.as_str())) } }, html! { code { (cut(message.text(), 300)) } }]
    });
    let count = task.mailbox.messages.len();
    html! {
        @if count > 0 {
            section #unread { h2 { "Unread messages (" (count) ")" } (table(["Name", "Message"], rows)) }
        }
    }
}

fn again_button(task: &Task, step: &Step) -> Markup {
    let question = format!("Forget the step “{}” and all after it, and run the task again from there?", step.name);
    html! {
        form method="post" action="/tasks" data-act {
            input type="hidden" name="id" value=(task.id);
            input type="hidden" name="from_stage" value=(step.stage);
            button name="from_step" value=(step.name) data-confirm=(question) { "Run again from here" }
        }
    }
}
