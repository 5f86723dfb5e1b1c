//! A task as the manager holds it. What is not skipped here is the `state` column, so a change must keep old rows readable.

use std::{borrow::Cow, collections::VecDeque};

use baton_shared::{
    AppName, ExecutorId, Failure, Json, Label, Span, Stage, Status, TaskId, TaskSpec, Timestamp,
    api::Progress,
    limits,
    template::{Inputs, Scope},
    wire::is_default,
};
use serde::{Deserialize, Deserializer, Serialize};

use super::{Context, Queue, Record};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Task {
    #[serde(skip)]
    pub id: TaskId,
    /// Its place in the order of submission.
    #[serde(skip)]
    pub seq: i64,
    #[serde(skip)]
    pub spec: TaskSpec,
    #[serde(skip)]
    pub origin: Origin,
    #[serde(skip)]
    pub status: Status,
    #[serde(skip)]
    pub due: Timestamp,
    /// There are more than `stage` of them while those of the last run are still on show.
    #[serde(skip)]
    pub results: Vec<Json>,
    #[serde(skip)]
    pub error: Option<Failure>,
    #[serde(skip)]
    pub exit_code: Option<i32>,
    /// Where it stands in line, if it is ready to run.
    #[serde(skip)]
    pub queue: Option<Queue>,
    /// When the rules must look at it again, if nothing else happens.
    #[serde(skip)]
    pub wake_at: Option<Timestamp>,
    /// It counts against its `concurrency_limit`.
    #[serde(skip)]
    pub permit: bool,
    #[serde(skip)]
    pub unsaved: Unsaved,
    /// What a fan-out keeps at hand between cycles; it can be worked out again.
    #[serde(skip)]
    pub scratch: Option<Box<Scratch>>,

    // Fields that every row has go by short names.
    #[serde(rename = "job")]
    pub job_id: Label,
    #[serde(skip_serializing_if = "is_default")]
    pub done: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub stage: u32,
    /// How many stages of this run have begun and are not reverted.
    #[serde(skip_serializing_if = "is_default")]
    pub reached: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub skipped: Vec<u32>,
    pub attempt: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub retries: u32,
    /// A retry is due, and is counted when it starts.
    #[serde(skip_serializing_if = "is_default")]
    pub retrying: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub restarts: u32,
    /// Its worker process died with several calls open, so its stage is to run in one that has no other.
    #[serde(skip_serializing_if = "is_default")]
    pub alone: bool,
    /// Milliseconds, like the two below: they are written with every change, and numbers are short and quick.
    #[serde(rename = "made")]
    pub created_at: i64,
    #[serde(rename = "sent", skip_serializing_if = "is_default")]
    pub queued_at: Option<i64>,
    #[serde(rename = "ended", skip_serializing_if = "is_default")]
    pub finished_at: Option<i64>,
    #[serde(rename = "by", skip_serializing_if = "is_default")]
    pub executor_id: Option<ExecutorId>,
    #[serde(skip_serializing_if = "is_default")]
    pub progress: Option<Progress>,
    #[serde(skip_serializing_if = "is_default")]
    pub flight: Option<Flight>,
    /// A user has paused it; it is `PAUSED` once no stage is running.
    #[serde(skip_serializing_if = "is_default")]
    pub pause: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub wait: Option<Wait>,
    #[serde(skip_serializing_if = "is_default")]
    pub mailbox: VecDeque<Json>,
    #[serde(skip_serializing_if = "is_default")]
    pub family: Option<Family>,
    /// Subtasks with a higher `seq` belong to the run whose results are on show.
    #[serde(skip_serializing_if = "is_default")]
    pub first_family: Option<i64>,
    /// Indexes into `depends_on` of the tasks that have yet to finish.
    #[serde(skip_serializing_if = "is_default")]
    pub blocked_on: Vec<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub has_dependents: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub chores: VecDeque<Chore>,
    /// How it will end, once its subtasks have stopped and its stages are reverted.
    #[serde(skip_serializing_if = "is_default")]
    pub ending: Option<Status>,
    /// The stage that is being reverted.
    #[serde(skip_serializing_if = "is_default")]
    pub undo: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub reverted: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub revert_error: Option<Failure>,
    /// Its retention is over, but it is still needed until then.
    #[serde(skip_serializing_if = "is_default")]
    pub spared_until: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    pub logbook: Vec<Json>,
    #[serde(rename = "log", with = "super::history")]
    pub history: VecDeque<Record>,
}

/// Where a task came from. It is stored with the spec, and seldom changes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Origin {
    #[serde(skip_serializing_if = "is_default")]
    pub parent: Option<Parent>,
    #[serde(skip_serializing_if = "is_default")]
    pub inputs: Inputs,
    /// Of the task as it was submitted, if its user chose its id.
    #[serde(skip_serializing_if = "is_default")]
    pub fingerprint: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Parent {
    pub id: TaskId,
    pub family: i64,
    /// 1 for a subtask of a task that has no parent.
    pub depth: u32,
}

/// What has changed since the task was last written.
#[derive(Debug, Clone, Default)]
pub struct Unsaved {
    pub definition: bool,
    /// Results were dropped, not only added.
    pub results: bool,
    /// Entries at the end of the history.
    pub history: usize,
}

#[derive(Debug, Clone, Default)]
pub struct Scratch {
    pub items: Vec<Json>,
    pub commands: std::sync::Arc<[Stage]>,
    /// The subtasks' last results so far, their size, and the `seq` of the last.
    pub collected: (Vec<Json>, usize, i64),
}

/// An attempt that is, or may be, on a stream or with an executor.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Flight {
    #[serde(deserialize_with = "app_or_board")]
    pub app: AppName,
    pub until: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub owner: Option<ExecutorId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub mode: Mode,
    /// It belongs to an earlier run.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_superseded: bool,
    /// For a job.
    #[serde(default, skip_serializing_if = "is_default")]
    pub claim: Option<Claim>,
}

fn app_or_board<'de, D: Deserializer<'de>>(input: D) -> Result<AppName, D::Error> {
    String::deserialize(input).map(|name| AppName::unchecked(&name))
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Mode {
    #[default]
    Live,
    /// It is being taken off the stream, but goes on if an executor has begun it.
    Recalled,
    /// It is over, but counts against limits until it is known to have stopped.
    Stopping,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub token: Label,
    pub expiry: Span,
    /// How often it has been extended.
    pub renewals: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Wait {
    pub on: Awaited,
    /// When the wait fails with a timeout.
    pub limit: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Awaited {
    Timer(Timestamp),
    Message,
    Subtasks,
    Dependencies,
}

/// The subtasks of one stage.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Family {
    /// Lower than the `seq` of each member, and higher than that of any earlier subtask.
    pub id: i64,
    pub stage: u32,
    pub total: u32,
    pub spawned: u32,
    pub open: u32,
    /// Done, and not `FINISHED`.
    pub unfinished: u32,
    /// Set for `_MAP_`.
    pub concurrency: Option<u32>,
}

/// How a subtask counts for its parent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Standing {
    Open,
    Finished,
    Unfinished,
}

/// Work on any number of other tasks, done a page in each cycle. `after` is the `seq` that it has got to.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Chore {
    CancelSubtasks {
        after: i64,
    },
    RetrySubtasks {
        after: i64,
    },
    CollectResults,
    /// The run ended with `status`.
    TellDependents {
        after: i64,
        status: Status,
    },
}

impl Default for Task {
    fn default() -> Self {
        static BLANK: std::sync::LazyLock<(TaskId, Label)> =
            std::sync::LazyLock::new(|| (TaskId::unchecked(""), Label::unchecked("")));
        Self {
            id: BLANK.0.clone(),
            seq: 0,
            spec: TaskSpec::default(),
            origin: Origin::default(),
            status: Status::Idle,
            due: Timestamp::default(),
            results: Vec::new(),
            error: None,
            exit_code: None,
            queue: None,
            wake_at: None,
            permit: false,
            unsaved: Unsaved::default(),
            scratch: None,
            job_id: BLANK.1.clone(),
            done: false,
            stage: 0,
            reached: 0,
            skipped: Vec::new(),
            attempt: 0,
            retries: 0,
            retrying: false,
            restarts: 0,
            alone: false,
            created_at: 0,
            queued_at: None,
            finished_at: None,
            executor_id: None,
            progress: None,
            flight: None,
            pause: false,
            wait: None,
            mailbox: VecDeque::new(),
            family: None,
            first_family: None,
            blocked_on: Vec::new(),
            has_dependents: false,
            chores: VecDeque::new(),
            ending: None,
            undo: None,
            reverted: false,
            revert_error: None,
            spared_until: None,
            logbook: Vec::new(),
            history: VecDeque::new(),
        }
    }
}

impl Task {
    /// The name that it is counted and listed under; empty until it is routed.
    pub fn app(&self) -> &str {
        self.spec.app_name.as_deref().unwrap_or_default()
    }

    pub fn stages(&self) -> u32 {
        self.spec.commands.len() as u32
    }

    /// The stage to run or revert next.
    pub fn next_stage(&self) -> u32 {
        self.undo.unwrap_or(self.stage)
    }

    pub fn app_of(&self, stage: u32) -> Option<&AppName> {
        self.spec.commands.get(stage as usize)?.app_name.as_ref().or(self.spec.app_name.as_ref())
    }

    pub fn last_result(&self) -> Json {
        self.results.last().cloned().unwrap_or_default()
    }

    /// An executor has it, or will take it.
    pub fn is_running(&self) -> bool {
        self.flight.as_ref().is_some_and(|flight| flight.mode == Mode::Live)
    }

    pub fn owner(&self) -> Option<&ExecutorId> {
        self.flight.as_ref()?.owner.as_ref()
    }

    pub fn claim(&self) -> Option<&Claim> {
        self.flight.as_ref()?.claim.as_ref()
    }

    pub fn standing(&self) -> Standing {
        match (self.done, self.status) {
            (false, _) => Standing::Open,
            (true, Status::Finished) => Standing::Finished,
            (true, _) => Standing::Unfinished,
        }
    }

    /// The key that no other task may have, for as long as this one is not done.
    pub fn unique_key(&self) -> Option<&Label> {
        self.spec.unique_key.as_ref().filter(|_| !self.done)
    }

    /// The task that this one may yet start.
    pub fn next_task(&self) -> Option<&TaskId> {
        self.spec.next_task.as_ref().filter(|_| !self.done)
    }

    pub fn held_key(&self) -> Option<&Label> {
        self.spec.concurrency_key.as_ref().filter(|_| self.permit)
    }

    /// Whether retention or `purge` may delete it, as far as the task itself can tell.
    pub fn is_disposable(&self) -> bool {
        let kept = self.spec.system == Some(true) || self.spec.cron.is_some();
        self.done && !kept && self.chores.is_empty() && self.flight.is_none()
    }

    pub fn expires_at(&self, default: Option<Span>) -> Option<Timestamp> {
        let retention = self.spec.retention.or(default).filter(|_| self.is_disposable())?;
        Some(Timestamp::from_millis(self.finished_at?) + retention.get()).max(self.spared_until)
    }

    pub(super) fn scope(&self) -> Scope<'_> {
        let results = self.results.get(..self.stage as usize).unwrap_or(&self.results);
        let inputs = &self.origin.inputs;
        Scope { id: &self.id, job_id: &self.job_id, kws: self.spec.kws.as_ref(), results, inputs, executor: None }
    }

    pub(super) fn set_status(&mut self, cx: &Context, status: Status, reason: Option<Cow<'static, str>>) {
        let executor =
            self.executor_id.clone().filter(|_| status == Status::Executed || self.status == Status::Executed);
        if self.history.len() >= limits::HISTORY {
            self.history.pop_front();
        }
        self.history.push_back(Record(status, cx.now.millis(), self.next_stage(), self.attempt, executor, reason));
        self.unsaved.history = (self.unsaved.history + 1).min(self.history.len());
        self.status = status;
    }

    /// As `set_status`, unless it has that status already.
    pub(super) fn turn(&mut self, cx: &Context, status: Status, reason: impl Into<Cow<'static, str>>) {
        if self.status != status {
            self.set_status(cx, status, Some(reason.into()));
        }
    }

    /// Gives it a new `job_id`, and so new idempotency keys.
    pub(super) fn renew_job(&mut self, cx: &mut Context) {
        self.job_id = cx.new_label();
        if let Some(flight) = &mut self.flight {
            flight.is_superseded = true;
        }
    }

    pub(super) fn wake(&mut self, at: Timestamp) {
        self.wake_at = Some(self.wake_at.map_or(at, |earlier| earlier.min(at)));
    }
}
