//! The routes under `/v1/tasks`.

use std::{sync::Arc, time::Duration};

use axum::http::{HeaderMap, StatusCode};
use baton_shared::{
    Invalid, Json, Label, TaskId,
    api::{
        self, History, OverallResults, Purge, Purged, RetryOptions, Steps, TaskPatch, UnreadMessage, UnreadMessages,
    },
    limits,
};
use tokio::time::Instant;

use super::{
    Api, State,
    access::{Access, Caller},
    extract::{Body, Params},
    finding::detail,
    problem::{Outcome, Problem, ok, with_json},
    reach,
};
use crate::{
    lifecycle::{Refusal, Task, control::Command},
    runtime::{ENDED, Shown, Waiter, acting},
    scheduler::{Reply, Request},
    store::{AuditRow, Detail, Filter},
};

/// A wait that runs out shows the task as it was at most this long ago, so that many can share one read.
const FRESH_FOR: Duration = Duration::from_secs(1);

impl Api {
    pub async fn task(&self, id: &TaskId) -> Outcome<Task> {
        Ok(self.node.reader().await?.task(id).await?.ok_or_else(|| Refusal::no_task(id))?)
    }

    /// The same without its large values.
    pub async fn brief_task(&self, id: &TaskId) -> Outcome<Task> {
        Ok(self.node.reader().await?.task_with(Detail::Brief, id).await?.ok_or_else(|| Refusal::no_task(id))?)
    }

    /// For a request whose reply is a task; with it comes whether the task is new.
    pub async fn task_call(&self, request: Request) -> Outcome<(api::Task, bool)> {
        match self.node.call(request).await? {
            Reply::Task(task, is_new) => Ok((*task, is_new)),
            other => Err(Problem::unexpected(other)),
        }
    }

    pub async fn command(&self, id: TaskId, command: Command) -> Outcome<api::Task> {
        Ok(self.task_call(Request::Command(id, command)).await?.0)
    }

    /// With a `version`, it is refused unless the task's values still have that.
    pub async fn patch(
        &self,
        access: &Access,
        id: TaskId,
        patch: Box<TaskPatch>,
        version: Option<String>,
    ) -> Outcome<api::Task> {
        reach::check_edit(access, &patch)?;
        let command = match version {
            Some(version) => Command::PatchIfUnchanged(patch, version),
            None => Command::Patch(patch),
        };
        self.command(id, command).await
    }

    /// Also gives how many ancestors and dependents it has retried.
    pub async fn retry(&self, access: &Access, id: TaskId, options: RetryOptions) -> Outcome<(api::Task, u64)> {
        let (dependents, from) = (options.dependents, RetryOptions { dependents: false, ..options });
        let retried = match from == RetryOptions::default() {
            true => self.command(id.clone(), Command::Retry).await,
            false => self.task_call(Request::Rewind(id.clone(), from)).await.map(|(task, _)| task),
        };
        // The task itself may have been retried before, without them.
        let may_go_on = retried.as_ref().err().is_none_or(|problem| problem.status == StatusCode::CONFLICT);
        if !(dependents && may_go_on) {
            return Ok((retried?, 0));
        }
        let mut roots = self.retry_ancestors(access, &id).await?;
        let ancestors = roots.len() as u64;
        roots.push(id.clone());
        match (retried, ancestors + self.retry_dependents(roots, |task| access.sees(task.app())).await?) {
            (Err(_), others @ 1..) => Ok((self.task(&id).await?.view(), others)),
            (retried, others) => Ok((retried?, others)),
        }
    }

    pub async fn wait_for(&self, id: &TaskId, wait: Duration, access: &Access) -> Outcome<Arc<Shown>> {
        let (mut waiter, began) = (self.node.waiters.add(id), Instant::now());
        if let Some(ended) = waiter.quick_end(wait).await {
            return Ok(ended);
        }
        let first = waiter.read(&self.node, Instant::now()).await?;
        self.until_done(waiter, first, wait.saturating_sub(began.elapsed()), access).await
    }

    /// `waiter` was made before `shown` was read, so its end cannot fall between the two.
    pub async fn until_done(
        &self,
        mut waiter: Waiter<'_>,
        mut shown: Arc<Shown>,
        wait: Duration,
        access: &Access,
    ) -> Outcome<Arc<Shown>> {
        let (mut read_at, deadline) = (Instant::now(), Instant::now() + wait);
        while !shown.task.done && Instant::now() < deadline {
            let woken = tokio::select! {
                woken = tokio::time::timeout_at(deadline, waiter.woken()) => woken,
                () = self.closing(access) => break,
            };
            let since = match woken {
                Ok(Some(ended)) => return Ok(ended),
                Ok(None) => Instant::now(),
                Err(_) => read_at.max(Instant::now() - FRESH_FOR),
            };
            read_at = Instant::now();
            // The task is stored, and a caller that got an error now might submit it again.
            match waiter.read(&self.node, since).await {
                Ok(newer) => shown = newer,
                Err(refusal @ Refusal::NotFound(_)) => return Err(refusal.into()),
                Err(_) => {}
            }
        }
        Ok(shown)
    }
}

pub async fn get(api: State, caller: Caller, params: Params) -> Outcome {
    Ok(with_json(StatusCode::OK, api.wait_for(&params.path("id")?, params.wait()?, &caller).await?.json()))
}

pub async fn patch(api: State, caller: Caller, params: Params, body: Body) -> Outcome {
    ok(&api.patch(&caller, params.path("id")?, body.fields()?, None).await?)
}

pub async fn delete(api: State, params: Params) -> Outcome<StatusCode> {
    api.node.call(Request::Delete(params.path("id")?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn history(api: State, params: Params) -> Outcome {
    ok(&History { history: api.brief_task(&params.path("id")?).await?.history() })
}

pub async fn steps(api: State, params: Params) -> Outcome {
    let task = api.brief_task(&params.path("id")?).await?;
    ok(&Steps { steps: api.node.reader().await?.steps_of(&task, 0..task.steps.all.count, detail(&params)?).await? })
}

pub async fn messages(api: State, params: Params) -> Outcome {
    let task = api.task(&params.path("id")?).await?;
    let unread =
        task.mailbox.after(0).map(|(_, name, message)| UnreadMessage { name: name.cloned(), message: message.clone() });
    ok(&UnreadMessages { messages: unread.collect() })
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
                stack.extend(task.subtasks_after.map(|first| Next::Subtasks(task.id, first)));
            }
            Next::Subtasks(parent, after) => {
                let (page, has_more) = api.node.reader().await?.subtasks(&parent, after, PAGE, Detail::Whole).await?;
                stack.extend(page.last().filter(|_| has_more).map(|last| Next::Subtasks(parent, last.seq)));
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

commands!(cancel => Cancel, pause => Pause, resume => Resume, reset => Reset);

pub async fn retry(api: State, caller: Caller, params: Params, body: Body) -> Outcome {
    // The first release read no body here, so a client may send any that is not an object.
    let from = if body.text.trim_start().starts_with('{') { body.fields()? } else { RetryOptions::default() };
    ok(&api.retry(&caller, params.path("id")?, from).await?.0)
}

pub fn idempotency_key(headers: &HeaderMap) -> Result<Option<Label>, Invalid> {
    let key = headers.get("idempotency-key").map(|key| String::from_utf8_lossy(key.as_bytes()).parse::<Label>());
    key.transpose().map_err(|error| error.within("Idempotency-Key"))
}

pub async fn message(api: State, params: Params, headers: HeaderMap, body: Body) -> Outcome {
    let command = Command::message(body.parse()?, params.get("name")?, idempotency_key(&headers)?.as_deref());
    ok(&api.command(params.path("id")?, command).await?)
}

pub async fn purge(api: State, caller: Caller, body: Body) -> Outcome {
    let Purge { older_than, status, app_name } = body.fields()?;
    if status.is_some_and(|status| !ENDED.contains(&status)) {
        return Err(Invalid::at("status", "only FINISHED, FAILED and CANCELLED tasks are purged").into());
    }
    let statuses = status.map_or(ENDED.into(), |status| vec![status]);
    let details = serde_json::json!({"filter": {"older_than": older_than, "status": status, "app_name": app_name, "apps": caller.apps}});
    acting::count_in(AuditRow::new(api.now(), &caller.actor(), "tasks.purge", None, details));
    let filter = Filter { statuses, apps: caller.narrow(app_name)?, ..Filter::default() };
    ok(&Purged { deleted: api.node.in_batches(&filter, |ids| Request::Purge(ids, older_than)).await? })
}
