//! The steps of a durable function, drawn on the same scale as the task's timeline.

use baton_shared::{Status, Timestamp, api::Step, brief, wire::Won};
use maud::{Markup, html};

use super::{
    timeline::Scale,
    times::with_clocks,
    widgets::{cut, number, table, text},
};
use crate::{
    api::{Api, Outcome},
    lifecycle::{Task, describe, rewind},
    store::Detail,
};

const PAGE: u32 = 100;

/// The page of them that ends before the step numbered `before`, or else the last.
pub async fn steps(api: &Api, task: &Task, before: Option<u32>, may_retry: bool) -> Outcome<Markup> {
    let (now, count) = (api.now(), task.steps.all.count);
    let until = before.unwrap_or(count).min(count);
    let from = until.saturating_sub(PAGE);
    let waits =
        || task.open_waits().iter().filter(|_| until == count).filter_map(|wait| Some((wait.step.as_ref()?, wait)));
    if count == 0 && waits().next().is_none() {
        return Ok(html! {});
    }
    let steps = api.node.reader().await?.steps_of(task, from..until, Detail::Brief).await?;
    let (scale, can_rewind) = (Scale::of(task, now), may_retry && rewind::check_allowed(task).is_ok());
    let bar =
        |colour, began: Timestamp, ended: Timestamp| scale.bar(colour, began, ended, Some(brief(ended.since(began))));
    let row = |step: &Step| {
        let (colour, outcome) = match (&step.error, Won::of(&step.result)) {
            (Some(error), _) => (Status::Failed, html! { span.bad { (cut(&error.to_string(), 300)) } }),
            (None, Some(Won { name, value })) => {
                (Status::Finished, html! { "won by " strong { (name) } " " code { (cut(value.text(), 300)) } })
            }
            (None, None) => (Status::Finished, html! { code { (cut(step.result.text(), 300)) } }),
        };
        let again = html! { @if can_rewind { (again_button(task, step)) } };
        let lasted = bar(colour, step.started_at, step.finished_at);
        (format!("{} {}", step.stage, step.name), [name(&step.name, &steps), text(step.stage), outcome, lasted, again])
    };
    let waiting = waits().take(PAGE as usize).map(|(step, wait)| {
        let reason = with_clocks(&format!("waiting for {}", describe::wait(task, wait)));
        let cells = [name(step, &[]), text(task.stage), reason, bar(Status::Waiting, wait.began, now), html! {}];
        (format!("{} {step}", task.stage), cells)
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

/// A step with retries of its own is recorded as `quote (try 1)`, `quote (delay 1)` and so on, and at last as `quote`.
fn name(name: &str, shown: &[Step]) -> Markup {
    fn part<'a>(name: &'a str, kind: &str) -> Option<(&'a str, u32)> {
        let (step, number) = name.strip_suffix(')')?.rsplit_once(kind)?;
        Some((step, number.parse().ok()?))
    }
    let tries = shown.iter().filter_map(|step| part(&step.name, " (try ")).filter(|(step, _)| *step == name);
    let (step, note) = match (part(name, " (try "), part(name, " (delay "), tries.map(|(_, number)| number).max()) {
        (Some((step, number)), ..) => (step, format!("try {number}")),
        (_, Some((step, number)), _) => (step, format!("delay after try {number}")),
        (.., Some(failed)) => (name, format!("after {failed} failed {}", if failed == 1 { "try" } else { "tries" })),
        _ => (name, String::new()),
    };
    html! { strong { (step) } " " span.faint { (note) } }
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
