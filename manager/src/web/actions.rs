//! What the buttons do: to one task, to a selection, or to an executor.

use baton_shared::{
    Invalid, Status, TaskId,
    api::{BulkAction, RetryOptions, Scope, SideEffects},
};

use super::{
    edit, matching, messages,
    page::{Page, Shown},
    questions,
    widgets::{counted, hidden},
};
use crate::{
    api::{Access, Api, Caller, Form, Outcome, Problem, State, add_side_effects},
    lifecycle::{Rollback, control::Command},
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

/// What a button on a task needs.
pub fn scopes_for(action: &str) -> &'static [Scope] {
    match action {
        "retry" | "retry_with_dependents" | "reset" => &[Scope::Retry],
        "cancel" | "pause" | "resume" => &[Scope::Cancel],
        "send" => &[Scope::Message],
        "save" => &[Scope::Edit],
        "save_and_retry" => &[Scope::Edit, Scope::Retry],
        _ => &[Scope::Manage],
    }
}

pub async fn on_tasks(api: State, caller: Caller, Form(form): Form) -> Shown {
    if let Some(action) = form.keyword("all")? {
        return matching::act(&api, &caller, action, &form).await;
    }
    let ids: Vec<TaskId> = form.values("id").map(str::parse).collect::<Result<_, _>>()?;
    if !(1..=MOST_SELECTED).contains(&ids.len()) {
        return Err(Invalid::new(format!("Select from 1 to {MOST_SELECTED} tasks first.")).into());
    }
    let from_step = form.get("from_step")?.filter(|_| ids.len() == 1);
    let action = if from_step.is_some() { "retry".to_owned() } else { form.get("action")?.unwrap_or_default() };
    let caller = scopes_for(&action).iter().try_fold(caller.0, |caller, scope| caller.for_scope(*scope))?;
    for id in ids.iter().filter(|_| caller.apps.is_some()) {
        caller.check(api.brief_task(id).await?.app())?;
    }
    if let ([id], Some(step)) = (ids.as_slice(), from_step) {
        let notice = format!("{id} runs again from the step “{step}”.");
        let from = RetryOptions { from_step: Some(step), from_stage: form.get("from_stage")?, dependents: false };
        api.retry(&caller, id.clone(), from).await?;
        return Ok(Page::done(&notice));
    }
    match (ids.as_slice(), action.as_str()) {
        ([id], "send") => return messages::send(&api, id, &form).await,
        ([id], "retry_with_dependents") => return Ok(Page::done(&retry_onward(&api, &caller, id).await?)),
        ([id], "save" | "save_and_retry") => {
            let saved = match edit::save(&api, &caller, id, &form).await {
                Ok(saved) if action == "save" => return Ok(Page::done(saved)),
                Ok(saved) => saved,
                Err(problem) => return Ok(edit::refuse(&api, id, &form, problem).await),
            };
            let retried = retry_onward(&api, &caller, id).await;
            let retried =
                retried.map_err(|problem| Problem::new(problem.status, format!("{saved} {}", problem.detail)))?;
            return Ok(Page::done(&format!("{saved} {retried}")));
        }
        _ => {}
    }
    let (command, verb) = read_action(&action)?;
    if !form.has("confirmed")
        && let Some(question) = questions::before(&api, &command, &ids).await?
    {
        let fields =
            ids.iter().map(|id| ("id", id.as_str())).chain([("action", action.as_str()), ("confirmed", "true")]);
        return Ok(Page::question(&question, hidden(fields), if action == "cancel" { "Cancel" } else { "Run again" }));
    }
    let mut effects = SideEffects::default();
    if let Some(bulk) = form.keyword::<BulkAction>("action").ok().flatten().filter(|it| *it != BulkAction::Cancel) {
        let tasks = api.node.reader().await?.brief_tasks(&ids).await?;
        tasks
            .iter()
            .filter(|task| command.check(task).is_ok())
            .for_each(|task| add_side_effects(&mut effects, bulk, task));
    }
    if let [id] = ids.as_slice() {
        let task = api.command(id.clone(), command).await?;
        return Ok(Page::done(&match action.as_str() {
            "pause" if task.status != Status::Paused => format!("{id} is still running.{}", effects.in_words()),
            "retry" => format!("{verb} {id}.{}", about_parent(&api, &caller, id).await?),
            _ => format!("{verb} {id}.{}", effects.in_words()),
        }));
    }
    let (selected, effects) = (ids.len() as u64, effects.in_words());
    Ok(Page::done(&match api.node.count(&ids, |ids| Request::CommandAll(ids, command.clone())).await? {
        count if count == selected => format!("{verb} {}.{effects}", counted(count, "task")),
        count => {
            format!("{verb} {count} of {selected} tasks. The others are gone, or their status forbids it.{effects}")
        }
    }))
}

async fn retry_onward(api: &Api, access: &Access, id: &TaskId) -> Outcome<String> {
    let (_, others) =
        api.retry(access, id.clone(), RetryOptions { dependents: true, ..RetryOptions::default() }).await?;
    let others = (others > 0).then(|| format!(", and {} that it had held up", counted(others, "task")));
    Ok(format!("Retried {id}{}.{}", others.unwrap_or_default(), about_parent(api, access, id).await?))
}

async fn about_parent(api: &Api, access: &Access, id: &TaskId) -> Outcome<String> {
    let Some(parent) = api.failed_parent(access, &api.brief_task(id).await?).await? else { return Ok(String::new()) };
    Ok(match parent.groups.iter().map(|group| u64::from(group.unfinished)).sum() {
        _ if parent.rollback != Rollback::NotStarted => {
            format!(
                " Its parent {} stays FAILED. That has been reverted, so a retry of it would start over.",
                parent.id
            )
        }
        0 => format!(" Its parent {} stays FAILED until it is retried too.", parent.id),
        failed => format!(
            " Its parent {} stays FAILED, since it still has {}. Retry the parent to run all of those again.",
            parent.id,
            counted(failed, "unfinished subtask")
        ),
    })
}

pub async fn on_executor(api: State, caller: Caller, Form(form): Form) -> Shown {
    let (id, draining) = match (form.get("drain")?, form.get("resume")?) {
        (Some(id), _) => (id, true),
        (_, id) => (id.ok_or_else(|| Invalid::new("Name an executor to drain or to resume."))?, false),
    };
    let id = api.drain(&caller.for_scope(Scope::Operate)?, id, draining).await?.id;
    Ok(Page::done(&match draining {
        true => format!("{id} finishes what it has, and takes no more."),
        false => format!("{id} takes tasks again."),
    }))
}
