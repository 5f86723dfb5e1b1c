//! The routes under `/v1/tasks`.

use std::time::Duration;

use baton_shared::{
    Json, TaskId, TaskSpec,
    api::{
        Graph, History, HistoryEntry, Logs, OverallResults, Purge, Purged, RetryOptions, Run, Runs, Step, Steps, Task,
        TaskIds, TaskPatch, UnreadMessage, UnreadMessages,
    },
};
use reqwest::Method;

use crate::{Client, Result, transport::Call};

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

    /// The messages that it has been sent and has not taken, oldest first. They stay after it has ended.
    pub async fn unread_messages(&self, id: &TaskId) -> Result<Vec<UnreadMessage>> {
        let reply: UnreadMessages = self.call(Method::GET, &["v1", "tasks", id, "messages"]).read().await?;
        Ok(reply.messages)
    }

    /// What its handlers have logged. With the `next` of an earlier reply as `cursor`, only what came after that.
    pub async fn logs(&self, id: &TaskId, cursor: Option<&str>) -> Result<Logs> {
        self.call(Method::GET, &["v1", "tasks", id, "logs"]).query("cursor", cursor).read().await
    }

    /// Its last hundred runs, newest first.
    pub async fn runs(&self, id: &TaskId) -> Result<Vec<Run>> {
        self.call(Method::GET, &["v1", "tasks", id, "runs"]).read().await.map(|reply: Runs| reply.runs)
    }

    /// The tasks that are joined to it by `depends_on`.
    pub async fn graph(&self, id: &TaskId) -> Result<Graph> {
        self.call(Method::GET, &["v1", "tasks", id, "graph"]).read().await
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

    /// Forgets a step or a stage and all after it, and goes on from there, even if the task has finished. With
    /// `dependents` it also revives the tasks that were cancelled because this one failed.
    pub async fn retry_from(&self, id: &TaskId, from: &RetryOptions) -> Result<Task> {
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
