//! What the buttons do: to one task, to a selection, or to all that match a filter.

use axum::http::StatusCode;
use baton_shared::{Invalid, TaskId, api::RetryFrom};

use super::{
    action_names::read_action,
    matching,
    page::{Page, Shown},
    widgets::counted,
};
use crate::{
    api::{Caller, Form, State},
    scheduler::Request,
};

const MOST_SELECTED: usize = 1_000;

pub async fn act(api: State, caller: Caller, Form(form): Form) -> Shown {
    let done = |text: String| Ok(Page::notice(StatusCode::OK, "Done", &text));
    if let Some(action) = form.get::<String>("all")? {
        return matching::act(&api, &caller, &action, &form).await;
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
        api.retry(id.clone(), RetryFrom { from_step: Some(step), from_stage: form.get("from_stage")? }).await?;
        return done(notice);
    }
    let (command, verb, _) = read_action(&form.get::<String>("action")?.unwrap_or_default())?;
    if let [id] = ids.as_slice() {
        return done(format!("{verb} {}.", api.command(id.clone(), command).await?.id));
    }
    let selected = ids.len() as u64;
    match api.node.count(&ids, |ids| Request::CommandAll(ids, command.clone())).await? {
        count if count == selected => done(format!("{verb} {}.", counted(count, "task"))),
        count => done(format!("{verb} {count} of {selected} tasks. The others are gone, or their status forbids it.")),
    }
}
