//! The routes under `/v1/tasks`.

use std::time::Duration;

use baton_shared::{
    Json, Status, TaskId, TaskSpec,
    api::{
        History, HistoryEntry, OverallResults, Purge, Purged, RetryFrom, Step, Steps, Task, TaskIds, TaskPage,
        TaskPatch,
    },
};
use reqwest::Method;

use crate::{Client, Result, transport::Call};

/// Which tasks to list. The default is the newest of all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct TaskFilter {
    /// Any of these; if empty, any status.
    pub status: Vec<Status>,
    pub app_name: Option<String>,
    pub group: Option<String>,
    pub parent_id: Option<TaskId>,
    /// The size of a page, up to [`Self::MAX_LIMIT`].
    pub limit: Option<u32>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// Leave out large params, `kws` and results.
    pub brief: bool,
}

impl TaskFilter {
    pub const MAX_LIMIT: u32 = 1000;
}

impl Client {
    /// Submits a task. If it has an `id`, submitting it again returns the first and starts nothing.
    pub async fn submit(&self, task: &TaskSpec) -> Result<Task> {
        self.call(Method::POST, &["v1", "tasks"]).body(task).read().await
    }

    /// Submits a task, and returns as [`Self::wait`] does.
    pub async fn submit_and_wait(&self, task: &TaskSpec, wait: Duration) -> Result<Task> {
        self.call(Method::POST, &["v1", "tasks"]).wait(wait).body(task).read().await
    }

    /// Submits all of `tasks` or none, and returns their ids in the same order.
    pub async fn submit_all(&self, tasks: &[TaskSpec]) -> Result<Vec<TaskId>> {
        self.call(Method::POST, &["v1", "tasks"]).body(&tasks).read().await.map(|reply: TaskIds| reply.ids)
    }

    pub async fn get(&self, id: &TaskId) -> Result<Task> {
        self.call(Method::GET, &["v1", "tasks", id]).read().await
    }

    /// The task as soon as it is `done`, or as it stands after `wait`. The manager waits five minutes at most.
    pub async fn wait(&self, id: &TaskId, wait: Duration) -> Result<Task> {
        self.call(Method::GET, &["v1", "tasks", id]).wait(wait).read().await
    }

    /// One page of tasks, newest first.
    pub async fn list(&self, filter: &TaskFilter) -> Result<TaskPage> {
        let status = filter.status.iter().map(|status| status.as_str()).collect::<Vec<_>>().join(",");
        self.call(Method::GET, &["v1", "tasks"])
            .query("status", Some(status).filter(|status| !status.is_empty()))
            .query("app_name", filter.app_name.as_ref())
            .query("group", filter.group.as_ref())
            .query("parent_id", filter.parent_id.as_ref())
            .query("limit", filter.limit)
            .query("cursor", filter.cursor.as_ref())
            .query("brief", filter.brief.then_some(true))
            .read()
            .await
    }

    pub async fn patch(&self, id: &TaskId, patch: &TaskPatch) -> Result<Task> {
        self.call(Method::PATCH, &["v1", "tasks", id]).body(patch).read().await
    }

    /// Removes a task that is not running.
    pub async fn delete(&self, id: &TaskId) -> Result<()> {
        self.call(Method::DELETE, &["v1", "tasks", id]).send().await
    }

    /// Deletes tasks that are done and that nothing needs, and gives how many. Many can take minutes.
    pub async fn purge(&self, which: &Purge) -> Result<u64> {
        let call = self.call(Method::POST, &["v1", "purge"]).allow(Duration::from_secs(3_600));
        call.body(which).read().await.map(|reply: Purged| reply.deleted)
    }

    /// Its changes of status, oldest first.
    pub async fn history(&self, id: &TaskId) -> Result<Vec<HistoryEntry>> {
        self.call(Method::GET, &["v1", "tasks", id, "history"]).read().await.map(|reply: History| reply.history)
    }

    /// The steps that its run has recorded, oldest first. With `brief`, large results are left out.
    pub async fn steps(&self, id: &TaskId, brief: bool) -> Result<Vec<Step>> {
        let call = self.call(Method::GET, &["v1", "tasks", id, "steps"]).query("brief", brief.then_some(true));
        call.read().await.map(|reply: Steps| reply.steps)
    }

    /// The last result of each task in its tree that has `is_result`, or else its own.
    pub async fn overall_results(&self, id: &TaskId) -> Result<Vec<Json>> {
        let reply: OverallResults = self.call(Method::GET, &["v1", "tasks", id, "overall_results"]).read().await?;
        Ok(reply.overall_results)
    }

    pub async fn cancel(&self, id: &TaskId) -> Result<Task> {
        self.action(id, "cancel").read().await
    }

    /// Holds a task until it is resumed. A running stage finishes first.
    pub async fn pause(&self, id: &TaskId) -> Result<Task> {
        self.action(id, "pause").read().await
    }

    pub async fn resume(&self, id: &TaskId) -> Result<Task> {
        self.action(id, "resume").read().await
    }

    /// Goes on from the current stage.
    pub async fn retry(&self, id: &TaskId) -> Result<Task> {
        self.action(id, "retry").read().await
    }

    /// Forgets a step or a stage and all after it, and goes on from there. The task may have finished.
    pub async fn retry_from(&self, id: &TaskId, from: &RetryFrom) -> Result<Task> {
        self.action(id, "retry").body(from).read().await
    }

    /// Starts a new run from the first stage.
    pub async fn reset(&self, id: &TaskId) -> Result<Task> {
        self.action(id, "reset").read().await
    }

    /// Gives a task the result of its next `_MESSAGE_` stage.
    pub async fn message(&self, id: &TaskId, message: &Json) -> Result<Task> {
        self.send(id, None, message, None).await
    }

    /// Sends the message that a function receives by `name`. Two with the same `idempotency_key` count as one.
    pub async fn send(
        &self,
        id: &TaskId,
        name: Option<&str>,
        message: &Json,
        idempotency_key: Option<&str>,
    ) -> Result<Task> {
        let call = self.action(id, "message").query("name", name).header("idempotency-key", idempotency_key)?;
        call.body(message).read().await
    }

    fn action(&self, id: &TaskId, name: &str) -> Call<'_> {
        self.call(Method::POST, &["v1", "tasks", id, name])
    }
}
