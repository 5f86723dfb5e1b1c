//! What the API asks of the leader. These are JSON too, since other managers pass them on through SQL.

use std::collections::BTreeMap;

use baton_shared::{
    AppName, ExecutorId, Label, Span, TaskId, TaskSpec, Timestamp,
    api::{self, AppSettings, ClaimCall, ClaimRequest, NewEvent, NewJob, RetryOptions},
};
use serde::{Deserialize, Serialize};

use crate::{
    lifecycle::{board::OwnerAction, control::Command, create, depends_on_order},
    store::{AuditRow, Miscounts},
};

/// How the refusal of a forwarded request begins, in every release, if the leader does not know it.
pub const UNREADABLE: &str = "the leading manager, of another version, cannot read the request";

/// A task with its id settled.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Submission {
    pub id: TaskId,
    /// Set if a task with this id may exist already.
    pub fingerprint: Option<String>,
    pub spec: TaskSpec,
}

impl Submission {
    pub fn new(mut spec: TaskSpec, new_id: impl FnOnce() -> TaskId) -> Self {
        let fingerprint = spec.id.is_some().then(|| create::fingerprint(&spec));
        Self { id: spec.id.take().unwrap_or_else(new_id), fingerprint, spec }
    }

    /// For a task whose id, if it has one, its sender has generated for it alone.
    pub fn with_generated_id(mut spec: TaskSpec, new_id: impl FnOnce() -> TaskId) -> Self {
        let fingerprint = spec.id.is_some().then(|| create::GENERATED.to_owned());
        Self { id: spec.id.take().unwrap_or_else(new_id), fingerprint, spec }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    /// If it changes anything, the entry is written in the same commit.
    Audited(Box<AuditRow>, Box<Request>),
    Submit(Box<Submission>),
    /// All or nothing.
    SubmitAll(Vec<Submission>),
    Command(TaskId, Command),
    /// For those of these that do not refuse it.
    CommandAll(#[serde(deserialize_with = "TaskId::all_stored")] Vec<TaskId>, Command),
    /// Run it again from a step or a stage.
    Rewind(TaskId, RetryOptions),
    Delete(TaskId),
    DeleteAll(#[serde(deserialize_with = "TaskId::all_stored")] Vec<TaskId>),
    /// For tasks that go with all their group, whatever they are doing.
    DiscardAll(#[serde(deserialize_with = "TaskId::all_stored")] Vec<TaskId>),
    Publish(Box<NewEvent>),
    /// The task has its `cron`. The reply is 1 if it is new.
    PutSchedule(TaskId, Box<TaskSpec>),
    Schedule(TaskId, ScheduleAction),
    /// With false, it takes tasks again.
    Drain(ExecutorId, bool),
    /// Delete those of these that have been done for this long and that nothing needs.
    Purge(#[serde(deserialize_with = "TaskId::all_stored")] Vec<TaskId>, Span),
    /// Apply the rules again, as after a change of the manager's `retention`.
    Review(#[serde(deserialize_with = "TaskId::all_stored")] Vec<TaskId>),
    PutType(Label, Box<TaskSpec>),
    DeleteType(Label),
    PutApp(AppName, AppSettings),
    /// Record that a lasting piece of work, by name, is done for this value of its setting.
    Mark(String, String),
    PostJob(AppName, NewJob),
    Claim(AppName, TaskId, ClaimRequest),
    /// A null `entry` is lost on its way through SQL, and so refused by every manager alike.
    OwnerCall(AppName, TaskId, OwnerAction, ClaimCall),
    Overview,
    /// The reply is how many of its tasks are running, or would start if there were a slot.
    Demand(AppName),
    /// Commit even the changes that could wait.
    Flush,
    /// Go on counting the tasks that were `FAILED` when the lease was taken, up to so many. The reply is 1 if any are left.
    CountFailures(usize),
    Failures(FailureQuery),
    /// Compare the permits with the rows. With miscounts, mend both those and the permits.
    Recount(Option<Miscounts>),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ScheduleAction {
    Pause,
    Resume,
    Delete,
    /// With the id for that run.
    Trigger(TaskId),
}

impl Request {
    /// Whether it must come after the tasks that applications have inserted before it.
    pub fn depends_on_order(&self) -> bool {
        match self {
            Self::Submit(task) => depends_on_order(&task.spec),
            Self::SubmitAll(tasks) => tasks.iter().any(|task| depends_on_order(&task.spec)),
            other => matches!(other, Self::Publish(_)),
        }
    }

    /// The task whose present attempt it would replace with another.
    pub fn replaces_work_of(&self) -> Option<&TaskId> {
        match self {
            Self::Command(id, command) if command.replaces_work() => Some(id),
            Self::Rewind(id, _) => Some(id),
            Self::Audited(_, request) => request.replaces_work_of(),
            _ => None,
        }
    }

    /// The one existing task that it is about.
    pub fn subject(&self) -> Option<&TaskId> {
        match self {
            Self::Command(id, _)
            | Self::Rewind(id, _)
            | Self::Delete(id)
            | Self::PutSchedule(id, _)
            | Self::Schedule(id, _)
            | Self::Claim(_, id, _)
            | Self::OwnerCall(_, id, ..) => Some(id),
            Self::Audited(_, request) => request.subject(),
            _ => None,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Reply {
    Done,
    /// And whether it is new.
    Task(Box<api::Task>, bool),
    /// And whether any is new.
    Ids(Vec<TaskId>, bool),
    Count(u64),
    /// And whether it is new.
    Published(api::Published, bool),
    /// Whether it is new, and its claim.
    Job(Box<api::Job>, bool, Option<Label>),
    Overview(Box<Overview>),
    Flushed(Timestamp),
    /// None if the rows must be read to know.
    Failures(Option<FailureCounts>),
    /// The names whose permits were miscounted.
    Recounted(Vec<String>),
}

/// What only the leader's memory knows.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Overview {
    pub stats: api::Stats,
    pub executors: Vec<api::Executor>,
    /// For each application, how many attempts are queued or running.
    pub in_flight: BTreeMap<String, u32>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct FailureQuery {
    pub apps: Option<Vec<Label>>,
    pub method: Option<Label>,
    pub error_type: Option<Label>,
    pub since: Option<Timestamp>,
    pub limit: usize,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FailureCounts {
    /// Commonest first.
    pub groups: Vec<api::ErrorGroup>,
    /// All the `FAILED` tasks of those applications.
    pub of_any_time: u64,
}

#[derive(Debug)]
pub enum Caller {
    Local(usize),
    /// The id of a row that another manager left.
    Remote(String),
}

/// The kinds of entry in the registry, the table that holds what a leader must know apart from tasks.
pub mod kind {
    pub const APP: &str = "app";
    pub const EXECUTOR: &str = "executor";
    pub const TYPE: &str = "type";
    /// A task that the config lists.
    pub const CONFIGURED: &str = "configured";
    /// What an application's code defines: its schedules, and its tasks' options.
    pub const DEFINITIONS: &str = "definitions";
    /// The last attempt of a task that has lately been deleted.
    pub const DELETED: &str = "deleted";
    /// The recent starts under a rate key.
    pub const RATE: &str = "rate";
    /// A list of tasks that are being woken, and the place after which that goes on.
    pub const WAKING: &str = "waking";
    pub const MARK: &str = "mark";
}
