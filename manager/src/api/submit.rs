//! `POST /v1/tasks`.

use std::collections::HashSet;

use axum::http::{HeaderMap, StatusCode};
use baton_shared::{
    Invalid, Label, Stage, TaskId, TaskSpec,
    api::TaskIds,
    task::{BatchSize, MapParams, split_batch},
};

use super::{
    Api, State,
    access::{Access, Caller},
    extract::{Body, Params},
    problem::{Outcome, Problem, created},
};
use crate::{
    scheduler::{Reply, Request, Submission},
    store::{Lookup, Storage},
};

/// A larger batch is read on another thread, so that it holds up no other request.
const READ_IN_PLACE: usize = 256 * 1024;

fn submission(text: &str, traceparent: Option<&Label>) -> Result<Submission, Invalid> {
    let mut spec = TaskSpec::parse(text)?;
    spec.traceparent = spec.traceparent.or_else(|| traceparent.cloned());
    let new_id = || TaskId::unchecked(uuid::Uuid::now_v7().hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()));
    Ok(Submission::new(spec, new_id))
}

fn batch(text: &str, traceparent: Option<&Label>) -> Result<Vec<Submission>, Invalid> {
    let tasks = split_batch(text)?;
    let (mut batch, mut size) = (Vec::with_capacity(tasks.len()), BatchSize::default());
    for (index, task) in tasks.into_iter().enumerate() {
        let read = submission(task.get(), traceparent).and_then(|task| size.add(&task.spec).map(|()| task));
        batch.push(read.map_err(|error| error.within(format!("[{index}]")))?);
    }
    Ok(batch)
}

pub async fn submit(api: State, caller: Caller, params: Params, headers: HeaderMap, body: Body) -> Outcome {
    let wait = params.wait()?;
    let traceparent = headers.get("traceparent").and_then(|value| value.to_str().ok()?.parse().ok());
    let Body { text, room } = body;
    if !text.trim_start().starts_with('[') {
        let submission = submission(&text, traceparent.as_ref())?;
        check_reach(&api, &caller, std::slice::from_ref(&submission)).await?;
        let id = submission.id.clone();
        let waiter = (!wait.is_zero()).then(|| api.node.events.watch(&id));
        let (task, is_new) = api.task_call(Request::Submit(Box::new(submission))).await?;
        drop((text, room));
        caller.check(task.app_name.as_deref().unwrap_or_default())?;
        return match waiter {
            None => created(is_new, &task),
            Some(waiter) if task.id == id => created(is_new, &api.until_done(waiter, task, wait, &caller).await?),
            // Its unique key made it another task.
            Some(_) => created(is_new, &api.wait_for(&task.id, wait, &caller).await?),
        };
    }
    if !wait.is_zero() {
        return Err(Invalid::at("wait", "is for a single task, not for a list").into());
    }
    let tasks = match text.len() <= READ_IN_PLACE {
        true => batch(&text, traceparent.as_ref())?,
        false => {
            tokio::task::spawn_blocking(move || batch(&text, traceparent.as_ref())).await.map_err(Invalid::new)??
        }
    };
    check_reach(&api, &caller, &tasks).await?;
    match api.node.call(Request::SubmitAll(tasks)).await? {
        Reply::Ids(ids, is_new) => created(is_new || ids.is_empty(), &TaskIds { ids }),
        other => Err(Problem::unexpected(other)),
    }
}

/// A token that is limited to some applications can neither run stages in others, nor read or start their tasks.
async fn check_reach(api: &Api, access: &Access, batch: &[Submission]) -> Outcome<()> {
    if access.apps.is_none() {
        return Ok(());
    }
    let (mut specs, mut ids, mut keys) =
        (batch.iter().map(|task| task.spec.clone()).collect::<Vec<_>>(), Vec::new(), Vec::new());
    let types = api.types().await?;
    let own: HashSet<_> = batch.iter().map(|task| &task.id).collect();
    let forbid = |detail| Problem::new(StatusCode::FORBIDDEN, detail);
    let mut followers = Vec::new();
    while let Some(mut spec) = specs.pop() {
        let defaults = spec.kind.as_ref().and_then(|name| types.get(name.as_str()));
        defaults.into_iter().for_each(|defaults| spec.fill_from(defaults));
        access.check(spec.app_name.as_ref().ok_or_else(|| {
            forbid("app_name: the token is limited to some applications, so each task must name one")
        })?)?;
        check_stages(access, &spec.commands)?;
        followers.extend(spec.next_task.iter().filter(|id| !own.contains(id)).cloned());
        ids.extend(spec.depends_on().iter().chain(&spec.next_task).cloned());
        keys.extend(spec.unique_key.clone());
        specs.extend([spec.on_success, spec.on_failure].into_iter().flatten().map(|callback| *callback));
    }
    let mut reader = api.node.reader().await?;
    let mut others = reader.tasks(Lookup::Ids(&ids)).await?;
    let found: HashSet<_> = others.iter().map(|other| &other.row.id).collect();
    if followers.iter().any(|id| !found.contains(id)) {
        return Err(forbid(
            "next_task: the token is limited to some applications, so this must be a task that exists in one",
        ));
    }
    others.extend(reader.tasks(Lookup::UniqueKeys(&keys)).await?);
    others.iter().try_for_each(|other| access.check(other.row.place.app_name.as_deref().unwrap_or_default()))
}

fn check_stages(access: &Access, stages: &[Stage]) -> Outcome<()> {
    for stage in stages {
        stage.app_name.iter().try_for_each(|app| access.check(app))?;
        if stage.method.as_str() == Stage::MAP {
            check_stages(access, &stage.params().decode::<MapParams>()?.commands)?;
        }
    }
    Ok(())
}
