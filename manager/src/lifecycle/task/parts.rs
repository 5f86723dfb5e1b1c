//! The values that a task is made of. `store/state.rs` has the stored form of each.

use std::borrow::Cow;

use baton_shared::{
    AppName, ExecutorId, Failure, Label, Span, Status, TaskId, TaskSpec, Timestamp, api::Step, template::Inputs,
};

use super::{EndedRun, LogReport, Members};

/// Where a task came from. It seldom changes.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Origin {
    pub parent: Option<Parent>,
    /// Values for its templates: its item in a `_MAP_`, and its dependencies' results.
    pub inputs: Inputs,
    /// A hash of the task as it was submitted, if its user chose its id. It tells a repeat from another task.
    pub fingerprint: Option<String>,
    /// Its function has continued as new, so its stages are no longer those that were submitted.
    pub has_continued: bool,
    /// For a schedule that was changed during a run: what it becomes after that run.
    pub next_spec: Option<Box<TaskSpec>>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Parent {
    pub id: TaskId,
    /// The id of the parent's [`SubtaskGroup`] that this task is a member of.
    pub group: i64,
    /// 1 for a subtask of a task that has no parent.
    pub depth: u32,
    /// Those of all its ancestors, which hold them while they wait for it.
    pub order_keys: Vec<Label>,
}

#[derive(Debug, Clone, Default)]
pub struct Times {
    pub created: Timestamp,
    pub queued: Option<Timestamp>,
    /// When this run of a schedule was due, once it has been tried.
    pub scheduled: Option<Timestamp>,
    /// When its run began, once its history is too long to say. Until then it may be that of an earlier run.
    pub began: Option<Timestamp>,
    pub finished: Option<Timestamp>,
    /// Its retention is over, but another task still needs it, so it is looked at again then.
    pub keep_until: Option<Timestamp>,
}

/// The manager's, for tasks that set none.
#[derive(Debug, Clone, Copy, Default)]
pub struct Retention {
    pub usual: Option<Span>,
    pub of_failure: Option<Span>,
}

/// One change of its status.
#[derive(Debug, Clone, PartialEq)]
pub struct HistoryRecord {
    pub status: Status,
    pub at: Timestamp,
    pub stage: u32,
    pub attempt: u32,
    pub executor: Option<ExecutorId>,
    pub reason: Option<Cow<'static, str>>,
    /// Who asked for it.
    pub actor: Option<baton_shared::Label>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct StageRetries {
    pub stage: u32,
    /// The task's own count, which goes on after the stage.
    pub of_task: u32,
}

/// What came of reverting its stages, when its last run ended.
#[derive(Debug, Clone, PartialEq)]
pub enum Rollback {
    NotStarted,
    Complete,
    Failed(Failure),
}

impl Rollback {
    pub fn error(&self) -> Option<&Failure> {
        if let Self::Failed(error) = self { Some(error) } else { None }
    }
}

/// A task takes a permit for its concurrency key only as it is sent to an executor.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Permit {
    None,
    /// It has left the key's queue for its application's, and takes a permit when its turn comes there, if one is free.
    NextInLine,
    Held,
}

/// What one task tells another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Event {
    /// A member of this subtask group has ended, or has been started again.
    Subtask { group: i64, from: SubtaskState, to: SubtaskState },
    /// The task that names this one as `next_task` has finished.
    Follow,
}

impl HistoryRecord {
    pub fn is_work(&self) -> bool {
        matches!(self.status, Status::Executed | Status::Waiting)
    }
}

/// What has changed since the task was last written.
#[derive(Debug, Clone, Default)]
pub struct Unsaved {
    /// Its spec or its origin.
    pub definition: bool,
    /// Results were dropped, not only added.
    pub results: bool,
    /// How many entries at the end of its history are new.
    pub history: usize,
    /// The last of its steps.
    pub steps: Vec<Step>,
    pub logs: Vec<LogReport>,
    pub runs: Vec<EndedRun>,
    pub output: Vec<super::OutputReport>,
    pub state: Option<baton_shared::Json>,
}

/// One dispatch of a task to an application's executors, or one claim of a job.
#[derive(Debug, Clone, PartialEq)]
pub struct Attempt {
    pub app: AppName,
    /// It runs the stages up to this one, which it does not run.
    pub until: u32,
    /// The executor that has begun it. With none, it is on the stream or has only just been read.
    pub owner: Option<ExecutorId>,
    pub state: AttemptState,
    /// It belongs to an earlier run.
    pub is_superseded: bool,
    /// It shares the call of another task, and so takes no slot.
    pub is_passenger: bool,
    /// For a job on a board.
    pub claim: Option<Claim>,
    /// How many `write_waits` it has sent.
    pub wait_reports: u32,
    /// The number of the last arrival that its executor has been sent. It is not stored: a new leader sends all again.
    pub told: u64,
    /// The stage that it has been the first to begin. It is not stored, so a new leader takes that stage to have run.
    pub first_to_begin: Option<u32>,
}

impl Attempt {
    /// One that nobody has begun.
    pub fn new(app: AppName, until: u32) -> Self {
        let (state, first_to_begin) = (AttemptState::Live, None);
        Self {
            app,
            until,
            owner: None,
            state,
            is_superseded: false,
            is_passenger: false,
            claim: None,
            wait_reports: 0,
            told: 0,
            first_to_begin,
        }
    }
}

/// Where a task stands with its field `cleanup`.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Cleanup {
    #[default]
    NotStarted,
    /// It is cancelled for this reason, and its function is called again. Its time counts from when that begins.
    Running {
        why: String,
        until: Option<Timestamp>,
    },
    Over,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AttemptState {
    Live,
    /// It is being taken off the stream, but goes on if an executor has begun it.
    Recalled,
    /// Its outcome no longer matters, but it counts against limits until it is known to have stopped.
    Stopping,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Claim {
    pub token: Label,
    pub expiry: Span,
    /// How often it has been extended.
    pub renewals: u64,
}

/// How a task counts for its parent.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SubtaskState {
    Open,
    Finished,
    /// Done, and not `FINISHED`.
    Unfinished,
}

/// Work on other tasks, of which there may be 100,000, so each cycle does one page of it. `after` is the `seq` of the
/// last task that has been dealt with.
#[derive(Debug, Clone, PartialEq)]
pub enum PagedWork {
    CancelSubtasks(Members),
    RetrySubtasks(Members),
    /// Of the group that ended first, among those that have no outcome yet.
    CollectResults,
    /// The run ended with `status`.
    TellDependents {
        after: i64,
        status: Status,
    },
    /// Look at its dependencies, from this index of `depends_on`.
    LinkDependencies {
        from: u32,
    },
    /// The cycle in which this happened had no room to load the other task.
    Tell {
        task: TaskId,
        event: Event,
    },
}
