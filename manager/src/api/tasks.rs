//! The routes under `/v1/tasks`.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderMap, StatusCode};
use baton_shared::{
    Invalid, Json, Label, TaskId, TaskSpec,
    api::{self, History, OverallResults, TaskIds, TaskPage},
    limits,
    task::split_batch,
};
use tokio::time::Instant;

use super::{
    Api, State,
    extract::{Body, Params},
    problem::{Outcome, Problem, created, ok},
};
use crate::{
    lifecycle::{Refusal, Task, control::Command},
    runtime::Waiter,
    scheduler::{Reply, Request, Submission},
    store::Filter,
};

/// A larger batch is read on another thread, so that it holds up no other request.
const READ_IN_PLACE: usize = 256 * 1024;
/// A waiter looks at SQL this often, in case it was not told: after a takeover, say.
const LOOK_EVERY: Duration = Duration::from_secs(1);

impl Api {
    pub async fn task(&self, id: &TaskId) -> Outcome<Task> {
        Ok(self.node.reader().await?.task(id).await?.ok_or_else(|| Refusal::no_task(id))?)
    }

    /// For a request whose reply is a task; with it comes whether the task is new.
    async fn task_call(&self, request: Request) -> Outcome<(api::Task, bool)> {
        match self.node.call(request).await? {
            Reply::Task(task, is_new) => Ok((*task, is_new)),
            other => Err(Problem::unexpected(other)),
        }
    }

    pub async fn command(&self, id: TaskId, command: Command) -> Outcome<api::Task> {
        Ok(self.task_call(Request::Command(id, command)).await?.0)
    }

    /// `waiter` was made before `task` was read, so its end cannot fall between the two.
    async fn until_done(&self, mut waiter: Waiter<'_>, mut task: api::Task, wait: Duration) -> Outcome<Arc<api::Task>> {
        let deadline = Instant::now() + wait;
        while !task.done && Instant::now() < deadline {
            let ended = tokio::time::timeout_at(deadline.min(Instant::now() + LOOK_EVERY), waiter.ended());
            match self.node.shutdown.stop.run_until_cancelled(ended).await {
                Some(Ok(Some(ended))) => return Ok(ended),
                None => break,
                // The task is stored, and a caller that got an error now might submit it again.
                Some(_) => match self.task(&task.id).await {
                    Ok(newer) => task = newer.view(),
                    Err(problem) if problem.status == StatusCode::NOT_FOUND => return Err(problem),
                    Err(_) => {}
                },
            }
        }
        Ok(Arc::new(task))
    }
}

fn submission(text: &str, traceparent: Option<&Label>) -> Result<Submission, Invalid> {
    let mut spec = TaskSpec::parse(text)?;
    spec.traceparent = spec.traceparent.or_else(|| traceparent.cloned());
    let new_id = || TaskId::unchecked(uuid::Uuid::now_v7().hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()));
    Ok(Submission::new(spec, new_id))
}

fn batch(text: &str, traceparent: Option<&Label>) -> Result<Vec<Submission>, Invalid> {
    let tasks = split_batch(text)?.into_iter().enumerate();
    tasks
        .map(|(index, task)| submission(task.get(), traceparent).map_err(|error| error.within(format!("[{index}]"))))
        .collect()
}

pub async fn submit(api: State, params: Params, headers: HeaderMap, body: Body) -> Outcome {
    let wait = params.only(&["wait"])?.wait()?;
    let traceparent = headers.get("traceparent").and_then(|value| value.to_str().ok()?.parse().ok());
    let Body { text, room } = body;
    if !text.trim_start().starts_with('[') {
        let submission = submission(&text, traceparent.as_ref())?;
        let id = submission.id.clone();
        let waiter = (!wait.is_zero()).then(|| api.node.feed.watch(&id));
        let (task, is_new) = api.task_call(Request::Submit(Box::new(submission))).await?;
        drop((text, room));
        return match waiter {
            None => created(is_new, &task),
            Some(waiter) if task.id == id => created(is_new, &api.until_done(waiter, task, wait).await?),
            // Its unique key made it another task.
            Some(_) => created(is_new, &wait_for(&api, &task.id, wait).await?),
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
    match api.node.call(Request::SubmitAll(tasks)).await? {
        Reply::Ids(ids, is_new) => created(is_new || ids.is_empty(), &TaskIds { ids }),
        other => Err(Problem::unexpected(other)),
    }
}

async fn wait_for(api: &Api, id: &TaskId, wait: Duration) -> Outcome<Arc<api::Task>> {
    let waiter = api.node.feed.watch(id);
    api.until_done(waiter, api.task(id).await?.view(), wait).await
}

pub async fn get(api: State, params: Params) -> Outcome {
    ok(&wait_for(&api, &params.path("id")?, params.only(&["wait"])?.wait()?).await?)
}

pub async fn list(api: State, params: Params) -> Outcome {
    params.only(&["status", "app_name", "group", "parent_id", "limit", "cursor"])?;
    let filter = Filter {
        statuses: params.all("status")?,
        apps: params.get("app_name")?.map(|app| vec![app]),
        group: params.get("group")?,
        parent: params.get("parent_id")?,
    };
    let (tasks, next) = api.node.reader().await?.page(&filter, params.get("cursor")?, params.limit()?).await?;
    ok(&TaskPage { tasks: tasks.iter().map(Task::view).collect(), next: next.map(|seq| seq.to_string()) })
}

pub async fn patch(api: State, params: Params, body: Body) -> Outcome {
    ok(&api.command(params.path("id")?, Command::Patch(body.fields()?)).await?)
}

pub async fn delete(api: State, params: Params) -> Outcome<StatusCode> {
    api.node.call(Request::Delete(params.path("id")?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn history(api: State, params: Params) -> Outcome {
    ok(&History { history: api.task(&params.path("id")?).await?.history() })
}

pub async fn overall_results(api: State, params: Params) -> Outcome {
    let root = api.task(&params.path("id")?).await?;
    let own = root.results.last().cloned();
    let marked = marked_results(&api, root).await?;
    ok(&OverallResults { overall_results: marked.unwrap_or_else(|| own.into_iter().collect()) })
}

/// The last results of the tree's `is_result` tasks, each before its own subtasks'; none if no task is marked.
async fn marked_results(api: &Api, root: Task) -> Outcome<Option<Vec<Json>>> {
    const PAGE: usize = 500;
    enum Next {
        Task(Box<Task>),
        Subtasks(TaskId, i64),
    }

    let (mut results, mut bytes, mut stack) = (None::<Vec<Json>>, 0, vec![Next::Task(Box::new(root))]);
    while let Some(next) = stack.pop() {
        match next {
            Next::Task(mut task) => {
                if task.spec.is_result == Some(true) {
                    bytes += task.last_result().text().len();
                    results.get_or_insert_default().extend(task.results.pop());
                }
                stack.extend(task.first_family.map(|first| Next::Subtasks(task.id, first)));
            }
            Next::Subtasks(parent, after) => {
                let page = api.node.reader().await?.subtasks(&parent, after, PAGE).await?;
                stack.extend(page.get(PAGE - 1).map(|last| Next::Subtasks(parent, last.seq)));
                stack.extend(page.into_iter().rev().map(|task| Next::Task(Box::new(task))));
            }
        }
        if bytes > limits::ALL_RESULTS_BYTES {
            return Err(Invalid::too_large("the sum of the marked results", limits::ALL_RESULTS_BYTES).into());
        }
    }
    Ok(results)
}

macro_rules! commands {
    ($($name:ident => $command:ident),+) => {
        $(pub async fn $name(api: State, params: Params) -> Outcome {
            ok(&api.command(params.path("id")?, Command::$command).await?)
        })+
    };
}

commands!(cancel => Cancel, pause => Pause, resume => Resume, retry => Retry, reset => Reset);

pub async fn message(api: State, params: Params, body: Body) -> Outcome {
    ok(&api.command(params.path("id")?, Command::Message([body.parse()?])).await?)
}
