//! `POST /v1/tasks`.

use axum::http::HeaderMap;
use baton_shared::{
    Invalid, Label, TaskId, TaskSpec,
    api::{Scope, TaskIds},
    task::{BatchSize, split_batch},
};

use super::{
    State,
    access::Caller,
    extract::{Body, Params},
    outline,
    problem::{Outcome, Problem, created},
    reach,
};
use crate::{
    runtime::Shown,
    scheduler::{Reply, Request, Submission},
};

/// A larger batch is read on another thread, so that it holds up no other request.
const READ_IN_PLACE: usize = 256 * 1024;

/// What a request's headers say of all its tasks.
struct Common {
    traceparent: Option<Label>,
    has_generated_ids: bool,
}

pub fn traceparent(headers: &HeaderMap) -> Option<Label> {
    headers.get("traceparent")?.to_str().ok()?.parse().ok()
}

fn submission(text: &str, common: &Common) -> Result<Submission, Invalid> {
    let mut spec = TaskSpec::parse(text)?;
    spec.traceparent = spec.traceparent.or_else(|| common.traceparent.clone());
    let new_id = || TaskId::unchecked(uuid::Uuid::now_v7().hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()));
    Ok(if common.has_generated_ids {
        Submission::with_generated_id(spec, new_id)
    } else {
        Submission::new(spec, new_id)
    })
}

fn batch(text: &str, common: &Common) -> Result<Vec<Submission>, Invalid> {
    let tasks = split_batch(text)?;
    let (mut batch, mut size) = (Vec::with_capacity(tasks.len()), BatchSize::default());
    for (index, task) in tasks.into_iter().enumerate() {
        let read = submission(task.get(), common).and_then(|task| size.add(&task.spec).map(|()| task));
        batch.push(read.map_err(|error| error.within(format!("[{index}]")))?);
    }
    Ok(batch)
}

pub async fn submit(api: State, caller: Caller, params: Params, headers: HeaderMap, body: Body) -> Outcome {
    let wait = params.wait()?;
    let Body { text, room } = body;
    let is_list = text.trim_start().starts_with('[');
    let common = Common {
        traceparent: traceparent(&headers),
        // Only for a list, whose reply shows nothing of a task that it is taken to repeat.
        has_generated_ids: is_list && headers.get("baton-generated-ids").is_some_and(|value| value == "true"),
    };
    if !is_list {
        let submission = submission(&text, &common)?;
        Box::pin(reach::check(&api, &caller, std::slice::from_ref(&submission))).await?;
        let id = submission.id.clone();
        let sent = (!caller.has(Scope::Read)).then(|| submission.spec.clone());
        let waiter = (!wait.is_zero()).then(|| api.node.waiters.add(&id));
        let (task, is_new) = api.task_call(Request::Submit(Box::new(submission))).await?;
        drop((text, room));
        caller.check(task.app_name.as_deref().unwrap_or_default())?;
        let shown = match waiter {
            None => Shown::new(task),
            Some(waiter) if task.id == id => api.until_done(waiter, Shown::new(task), wait, &caller).await?,
            // Its unique key made it another task.
            Some(_) => api.wait_for(&task.id, wait, &caller).await?,
        };
        let task = &shown.task;
        return match sent {
            Some(_) if task.id != id => created(is_new, &outline::of_other(task)),
            Some(sent) if sent.kind.is_some() => created(is_new, &outline::of_own(task, sent)),
            _ => created(is_new, task),
        };
    }
    if !wait.is_zero() {
        return Err(Invalid::at("wait", "is for a single task, not for a list").into());
    }
    let tasks = match text.len() <= READ_IN_PLACE {
        true => batch(&text, &common)?,
        false => tokio::task::spawn_blocking(move || batch(&text, &common)).await.map_err(Invalid::new)??,
    };
    Box::pin(reach::check(&api, &caller, &tasks)).await?;
    match api.node.call(Request::SubmitAll(tasks)).await? {
        Reply::Ids(ids, is_new) => created(is_new || ids.is_empty(), &TaskIds { ids }),
        other => Err(Problem::unexpected(other)),
    }
}
