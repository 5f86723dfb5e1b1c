//! What the buttons do: to one task, to a selection, or to an executor.

use baton_shared::{Invalid, TaskId, api::RetryOptions};

use super::{
    edit, matching,
    page::{Page, Shown},
    widgets::counted,
};
use crate::{
    api::{Caller, Form, Problem, State},
    lifecycle::control::Command,
    scheduler::Request,
};

const MOST_SELECTED: usize = 1_000;

fn read_action(name: &str) -> Result<(Command, &'static str), Invalid> {
    Ok(match name {
        "retry" => (Command::Retry, "Retried"),
        "cancel" => (Command::Cancel, "Cancelled"),
        "pause" => (Command::Pause, "Paused"),
        "resume" => (Command::Resume, "Resumed"),
        "reset" => (Command::Reset, "Reset"),
        _ => return Err(Invalid::unknown("action", name, &["retry", "cancel", "pause", "resume", "reset"])),
    })
}

pub async fn on_tasks(api: State, caller: Caller, Form(form): Form) -> Shown {
    if let Some(action) = form.keyword("all")? {
        return matching::act(&api, &caller, action, &form).await;
    }
    let ids: Vec<TaskId> = form.values("id").map(str::parse).collect::<Result<_, _>>()?;
    if !(1..=MOST_SELECTED).contains(&ids.len()) {
        return Err(Invalid::new(format!("Select from 1 to {MOST_SELECTED} tasks first.")).into());
    }
    for id in ids.iter().filter(|_| caller.apps.is_some()) {
        caller.check(api.brief_task(id).await?.app())?;
    }
    if let ([id], Some(step)) = (ids.as_slice(), form.get("from_step")?) {
        let notice = format!("{id} runs again from the step “{step}”.");
        let from = RetryOptions { from_step: Some(step), from_stage: form.get("from_stage")?, dependents: false };
        api.retry(&caller, id.clone(), from).await?;
        return Ok(Page::done(&notice));
    }
    let action = form.get::<String>("action")?.unwrap_or_default();
    if let ([id], "save" | "save_and_retry" | "retry_with_dependents") = (ids.as_slice(), action.as_str()) {
        let saved = if action.starts_with("save") { edit::save(&api, &caller, id, &form).await? } else { "" };
        if action == "save" {
            return Ok(Page::done(saved));
        }
        let retried =
            api.retry(&caller, id.clone(), RetryOptions { dependents: true, ..RetryOptions::default() }).await;
        retried.map_err(|problem| Problem::new(problem.status, format!("{saved} {}", problem.detail).trim_start()))?;
        return Ok(Page::done(format!("{saved} Retried {id}, and any tasks that it had held up.").trim_start()));
    }
    let (command, verb) = read_action(&action)?;
    if let [id] = ids.as_slice() {
        return Ok(Page::done(&format!("{verb} {}.", api.command(id.clone(), command).await?.id)));
    }
    let selected = ids.len() as u64;
    Ok(Page::done(&match api.node.count(&ids, |ids| Request::CommandAll(ids, command.clone())).await? {
        count if count == selected => format!("{verb} {}.", counted(count, "task")),
        count => format!("{verb} {count} of {selected} tasks. The others are gone, or their status forbids it."),
    }))
}

pub async fn on_executor(api: State, caller: Caller, Form(form): Form) -> Shown {
    let (id, draining) = match (form.get("drain")?, form.get("resume")?) {
        (Some(id), _) => (id, true),
        (_, id) => (id.ok_or_else(|| Invalid::new("Name an executor to drain or to resume."))?, false),
    };
    let id = api.drain(&caller, id, draining).await?.id;
    Ok(Page::done(&match draining {
        true => format!("{id} finishes what it has, and takes no more."),
        false => format!("{id} takes tasks again."),
    }))
}
