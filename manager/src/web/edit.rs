//! The form that corrects a task's values.

use axum::http::StatusCode;
use baton_shared::{Json, Status, TaskId, api::TaskPatch, json, text::with_marks_shown};
use maud::{Markup, html};

use super::{
    page::Page,
    widgets::{cut, task_url},
};
use crate::{
    api::{Access, Api, Outcome, Params, Problem},
    lifecycle::{Task, edit},
};

/// A form triples the size of JSON, and has a limit of its own.
const MOST_BYTES: usize = 20_000;
const TRIES: usize = 5;

/// Each field as the form shows it.
fn fields(task: &Task) -> [(&'static str, String); 4] {
    let stages: Vec<_> = task.spec.commands.iter().map(json::to_text).collect();
    let text = |value: &Option<Json>| value.as_ref().map(Json::to_string).unwrap_or_default();
    [
        ("commands", format!("[{}]", stages.join(",\n "))),
        ("kws", text(&task.spec.kws)),
        ("meta", text(&task.spec.meta)),
        ("description", task.spec.description.clone().unwrap_or_default()),
    ]
}

/// It stands for a field's text, whatever a browser has done to that.
fn version(text: &str) -> String {
    baton_shared::text::digest(&with_marks_shown(text.replace("\r\n", "\n").replace('\r', "\n").trim()))
}

fn base_of(name: &str) -> String {
    format!("{name}_was")
}

/// What the reader has typed into a field, if they have changed it.
fn typed<'a>(form: &'a Params, name: &'a str, now: &str) -> Option<&'a str> {
    let text = form.values(name).last().unwrap_or_default();
    let was = form.values(&base_of(name)).last().map_or_else(|| version(now), str::to_owned);
    (form.has(name) && version(text) != was).then_some(text)
}

/// `sent` is a form that has been refused.
pub fn form(task: &Task, sent: Option<&Params>) -> Markup {
    if task.stages() == 0 {
        return html! {};
    }
    let fields = Some(task).filter(|task| task.spec.size() <= MOST_BYTES || sent.is_some()).map(fields);
    let has_stopped = matches!(task.status, Status::Failed | Status::Cancelled) && !task.is_ending();
    html! {
        details #edit.card open[task.status == Status::Failed || sent.is_some()] {
            summary { h2 { "Edit" } }
            @if let Some(fields) = fields {
                form method="post" action="/tasks" data-act {
                    input type="hidden" name="id" value=(task.id);
                    @for (name, now) in fields {
                        @let text = sent.and_then(|sent| typed(sent, name, &now)).unwrap_or(&now);
                        @let rows = text.lines().map(|line| line.len() / 60 + 1).sum::<usize>().clamp(2, 12);
                        label {
                            (name) textarea name=(name) rows=(rows) spellcheck="false" { (text) }
                            input type="hidden" name=(base_of(name)) value=(version(&now)) data-base;
                        }
                    }
                    div.inline {
                        @if has_stopped { button.primary name="action" value="save_and_retry" { "Save and retry" } }
                        button name="action" value="save" { "Save" }
                        button type="reset" { "Undo my changes" }
                        span.faint {
                            @if task.status == Status::Executed {
                                "It is running, so only its meta and description can be saved now."
                            } @else {
                                "Completed stages keep their results."
                            }
                        }
                    }
                }
            } @else {
                p.faint { "It is too large for this form. " code { "baton edit" } " can change it." }
            }
        }
    }
}

/// Changes only the fields that the reader has changed, and says what it did.
pub async fn save(api: &Api, access: &Access, id: &TaskId, form: &Params) -> Outcome<&'static str> {
    // The other change may be of another field. If not, the next try says what it was.
    for _ in 0..TRIES - 1 {
        match try_to_save(api, access, id, form).await {
            Err(problem) if problem.detail == edit::CHANGED_MEANWHILE => {}
            outcome => return outcome,
        }
    }
    try_to_save(api, access, id, form).await
}

async fn try_to_save(api: &Api, access: &Access, id: &TaskId, form: &Params) -> Outcome<&'static str> {
    let task = api.task(id).await?;
    let (mut patch, mut has_changed, mut conflicts) = (Box::<TaskPatch>::default(), false, String::new());
    for (name, now) in fields(&task) {
        let Some(text) = typed(form, name, &now).filter(|text| version(text) != version(&now)) else { continue };
        if form.values(&base_of(name)).any(|was| was != version(&now)) {
            conflicts += &format!(" Its {name} is now: {}", cut(&now, 400));
        }
        let value = || {
            let text = if text.trim().is_empty() { "{}" } else { text };
            json::check_depth(text).and_then(|()| text.parse::<Json>()).map_err(|error| error.within(name))
        };
        match name {
            _ if !conflicts.is_empty() => {}
            "commands" => patch.commands = Some(value()?.decode().map_err(|error| error.within(name))?),
            "kws" => patch.kws = Some(value()?),
            "meta" => patch.meta = Some(value()?),
            _ => patch.description = Some(text.replace("\r\n", "\n")),
        }
        has_changed = true;
    }
    if !conflicts.is_empty() {
        let advice =
            "Nothing was saved, since somebody else has changed this task. Save again to replace their change.";
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, format!("{advice}{conflicts}")));
    }
    if has_changed {
        api.patch(access, id.clone(), patch, Some(edit::version(&task.spec))).await?;
    }
    Ok(if has_changed { "Saved the changes." } else { "There was no change to save." })
}

/// The form again, with what was typed.
pub async fn refuse(api: &Api, id: &TaskId, sent: &Params, problem: Problem) -> Page {
    // Only once the reader has been told of another's change may the form begin from that.
    let task = api.task(id).await.ok().filter(|_| problem.status == StatusCode::PRECONDITION_FAILED);
    let names = ["commands", "kws", "meta", "description"];
    let again = html! {
        @if let Some(task) = task { (form(&task, Some(sent))) } @else {
            form.card.typed method="post" action="/tasks" {
                input type="hidden" name="id" value=(id);
                @for name in names.into_iter().filter(|name| sent.has(name)) {
                    label { (name) textarea name=(name) rows="6" { (sent.values(name).last().unwrap_or_default()) } }
                    @for was in sent.values(&base_of(name)) { input type="hidden" name=(base_of(name)) value=(was); }
                }
                button name="action" value=[sent.values("action").last()] { "Save" }
            }
        }
        a href=(task_url(id)) { "Back to the task" }
    };
    Page::refusal(problem, again)
}
