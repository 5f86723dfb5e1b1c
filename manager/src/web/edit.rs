//! The form that corrects a task's values.

use baton_shared::{Json, Status, TaskId, api::TaskPatch, json, text::with_marks_shown};
use maud::{Markup, html};

use crate::{
    api::{Access, Api, Outcome, Params},
    lifecycle::Task,
};

/// A form triples the size of JSON, and has a limit of its own.
const MOST_BYTES: usize = 20_000;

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

pub fn form(task: &Task) -> Markup {
    if task.stages() == 0 || task.status == Status::Executed {
        return html! {};
    }
    let fields = Some(task).filter(|task| task.spec.size() <= MOST_BYTES).map(fields);
    let has_stopped = matches!(task.status, Status::Failed | Status::Cancelled) && !task.is_ending();
    html! {
        details #edit.card open[task.status == Status::Failed] {
            summary { h2 { "Edit" } }
            @if let Some(fields) = fields {
                form method="post" action="/tasks" data-act {
                    input type="hidden" name="id" value=(task.id);
                    @for (name, text) in fields {
                        @let rows = text.lines().map(|line| line.len() / 60 + 1).sum::<usize>().clamp(1, 12);
                        label { (name) textarea name=(name) rows=(rows) spellcheck="false" { (text) } }
                    }
                    div.inline {
                        @if has_stopped { button.primary name="action" value="save_and_retry" { "Save and retry" } }
                        button name="action" value="save" { "Save" }
                        span.faint { "Completed stages keep their results." }
                    }
                }
            } @else {
                p.faint { "It is too large for this form. " code { "baton edit" } " can change it." }
            }
        }
    }
}

/// Changes only the fields that differ from the task as it is now, and says what it did.
pub async fn save(api: &Api, access: &Access, id: &TaskId, form: &Params) -> Outcome<&'static str> {
    let (mut patch, mut has_changed) = (Box::<TaskPatch>::default(), false);
    let plain = |text: &str| with_marks_shown(text.replace("\r\n", "\n").trim()).into_owned();
    for (name, shown) in fields(&api.task(id).await?) {
        let text = form.values(name).last().unwrap_or_default();
        if !form.has(name) || plain(text) == plain(&shown) {
            continue;
        }
        let value = || {
            let text = if text.trim().is_empty() { "{}" } else { text };
            json::check_depth(text).and_then(|()| text.parse::<Json>()).map_err(|error| error.within(name))
        };
        match name {
            "commands" => patch.commands = Some(value()?.decode().map_err(|error| error.within(name))?),
            "kws" => patch.kws = Some(value()?),
            "meta" => patch.meta = Some(value()?),
            _ => patch.description = Some(text.replace("\r\n", "\n")),
        }
        has_changed = true;
    }
    if has_changed {
        api.patch(access, id.clone(), patch).await?;
    }
    Ok(if has_changed { "Saved the changes." } else { "There was no change to save." })
}
