use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use super::{OpenWait, RateLimit};
use crate::{
    ExecutorId, Failure, Json, Label, Span, Stage, Status, TaskId, TaskSpec, TimeInput, Timestamp,
    task::{Debounce, Expiry, OnResume, RestartPolicy},
};

/// A task: what its user gave, with defaults filled in, and what the manager adds.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Task {
    #[serde(deserialize_with = "TaskId::stored")]
    pub id: TaskId,
    /// Null until it is routed; `board:NAME` for a job.
    pub app_name: Option<String>,
    pub status: Status,
    /// Nothing more will happen by itself.
    pub done: bool,
    pub stage: u32,
    pub stages: u32,
    /// One entry for each completed stage.
    pub result: Vec<Json>,
    pub exit_code: Option<i32>,
    pub error: Option<Failure>,
    pub retries: u32,
    pub restarts: u32,
    pub attempt: u32,
    pub job_id: Label,
    pub executor_id: Option<ExecutorId>,
    pub progress: Option<Progress>,
    pub parent_id: Option<TaskId>,
    /// What a `WAITING` task waits for, or one whose turn at its order key has not come.
    pub waiting_for: Option<String>,
    /// In the order in which they were opened. A function that is running can have some too.
    #[serde(default)]
    pub waits: Vec<OpenWait>,
    /// How many messages it has been sent and has not taken.
    #[serde(default)]
    pub unread_messages: u32,
    pub reverted: bool,
    pub revert_error: Option<Failure>,
    pub created_at: Timestamp,
    pub queued_at: Option<Timestamp>,
    /// For a cron task, when its last run ended.
    pub finished_at: Option<Timestamp>,
    pub next_run: Timestamp,
    #[schema(value_type = Vec<Stage>)]
    pub commands: Arc<[Stage]>,
    pub kws: Json,
    pub enabled: bool,
    pub cron: Option<String>,
    pub timezone: String,
    pub max_exec_timeout: Span,
    pub max_retries: u32,
    pub retry_delay: Span,
    pub restart_policy: RestartPolicy,
    pub max_restarts: u32,
    pub reclaim_delay: Span,
    pub priority: i32,
    pub notify: bool,
    pub user_id: Option<Label>,
    pub retention: Option<Span>,
    pub system: bool,
    pub description: Option<String>,
    pub meta: Option<Json>,
    pub group: Option<Label>,
    pub next_task: Option<TaskId>,
    pub depends_on: Vec<TaskId>,
    pub on_success: Option<Box<TaskSpec>>,
    pub on_failure: Option<Box<TaskSpec>>,
    pub is_result: bool,
    pub on_resume: OnResume,
    #[serde(rename = "type")]
    pub kind: Option<Label>,
    pub unique_key: Option<Label>,
    pub concurrency_key: Option<Label>,
    pub concurrency_limit: u32,
    pub traceparent: Option<Label>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queue_timeout: Option<crate::task::QueueTimeout>,
    #[serde(default)]
    pub linger: Option<Span>,
    #[serde(default)]
    pub cleanup: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failure_retention: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires: Option<Expiry>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub debounce: Option<Debounce>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_key: Option<Label>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub order_key: Option<Label>,
    /// The task that has its order key, while that is another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked_by: Option<TaskId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch: Option<crate::task::Batch>,
    /// For a subtask of a `_MAP_`, the item that it is for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub item: Option<Json>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Progress {
    /// From 0 to 1.
    pub fraction: f64,
    #[serde(default)]
    pub message: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TaskIds {
    pub ids: Vec<TaskId>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TaskPage {
    pub tasks: Vec<Task>,
    /// The `cursor` for the next page, if there may be one. A page can be short, or empty, and still have this.
    pub next: Option<String>,
    /// Set if a search ran out of time: it has looked at all tasks that were submitted since then.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub looked_back_to: Option<Timestamp>,
}

/// Tells a field that is null from one that is absent.
fn present<'de, D: Deserializer<'de>, T: Deserialize<'de>>(input: D) -> Result<Option<T>, D::Error> {
    T::deserialize(input).map(Some)
}

/// The fields of a task that can be changed. Null clears `cron`, `retention` and `failure_retention`.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TaskPatch {
    pub enabled: Option<bool>,
    pub next_run: Option<TimeInput>,
    pub delay: Option<Span>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub cron: Option<Option<String>>,
    pub timezone: Option<String>,
    pub priority: Option<i32>,
    #[serde(deserialize_with = "crate::time::short")]
    pub max_exec_timeout: Option<Span>,
    pub max_retries: Option<u32>,
    #[serde(deserialize_with = "crate::time::short")]
    pub retry_delay: Option<Span>,
    pub restart_policy: Option<RestartPolicy>,
    pub max_restarts: Option<u32>,
    #[serde(deserialize_with = "crate::time::short")]
    pub reclaim_delay: Option<Span>,
    pub concurrency_limit: Option<u32>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub retention: Option<Option<Span>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    pub failure_retention: Option<Option<Span>>,
    /// These four can be changed only while it is not running. Completed stages keep their results.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub commands: Option<Vec<Stage>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kws: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meta: Option<Json>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct HistoryEntry {
    pub status: Status,
    pub at: Timestamp,
    pub stage: u32,
    pub attempt: u32,
    pub executor_id: Option<ExecutorId>,
    pub reason: Option<String>,
    /// Who asked for it, as the audit log names them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub actor: Option<Label>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct History {
    pub history: Vec<HistoryEntry>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct OverallResults {
    pub overall_results: Vec<Json>,
}

/// A result of this shape is shown as links and a message.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Links {
    pub links: Vec<Link>,
    pub msg: Option<String>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub text: String,
    pub url: String,
}

impl Links {
    /// None if showing the result as links would hide any of it.
    pub fn of(result: &Json) -> Option<Self> {
        result
            .is_object()
            .then(|| result.decode::<Self>().ok())?
            .filter(|found| found.msg.is_some() || !found.links.is_empty())
    }
}

/// A change of status, as the event stream and `monitor_topic` give it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Change {
    #[serde(deserialize_with = "TaskId::stored")]
    pub task_id: TaskId,
    #[schema(value_type = Option<String>)]
    pub app_name: Option<Label>,
    pub status: Status,
    pub done: bool,
    pub at: Timestamp,
    pub stage: u32,
    pub attempt: u32,
    pub executor_id: Option<ExecutorId>,
    pub reason: Option<String>,
}

/// Which done tasks to delete.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Purge {
    /// How long ago they must have ended.
    pub older_than: Span,
    pub status: Option<Status>,
    pub app_name: Option<Label>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Purged {
    pub deleted: u64,
}

/// The end of one run of a task that has `notify`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Notification {
    pub id: String,
    pub task_id: TaskId,
    pub job_id: Label,
    pub app_name: Option<String>,
    pub user_id: Option<Label>,
    pub status: Status,
    pub exit_code: Option<i32>,
    /// The last result.
    pub result: Option<Json>,
    pub error: Option<Failure>,
    pub created_at: Timestamp,
    pub read: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct NotificationPage {
    pub notifications: Vec<Notification>,
    pub next: Option<String>,
}
