//! The values that a task is made of. `store/state.rs` has the stored form of each.

use std::{borrow::Cow, sync::Arc};

use baton_shared::{
    AppName, ExecutorId, Failure, Json, Label, Span, Stage, Status, TaskId, Timestamp, api::Step, template::Inputs,
};

use super::{EndedRun, LogReport};

/// Where a task came from. It seldom changes.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Origin {
    pub parent: Option<Parent>,
    /// Values for its templates: its item in a `_MAP_`, and its dependencies' results.
    pub inputs: Inputs,
    /// A hash of the task as it was submitted, if its user chose its id. It tells a repeat from another task.
    pub fingerprint: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Parent {
    pub id: TaskId,
    /// The id of the parent's [`SubtaskGroup`] that this task is a member of.
    pub group: i64,
    /// 1 for a subtask of a task that has no parent.
    pub depth: u32,
}

#[derive(Debug, Clone, Default)]
pub struct Times {
    pub created: Timestamp,
    pub queued: Option<Timestamp>,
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
}

/// What a `_MAP_` stage, or a step that waits for subtasks, keeps at hand between cycles. It can be worked out again.
#[derive(Debug, Clone, Default)]
pub struct MapCache {
    pub items: Vec<Json>,
    /// About how much memory those take.
    pub bytes: usize,
    pub commands: Arc<[Stage]>,
    /// The subtasks' last results so far, their size, and the `seq` of the last.
    pub collected: (Vec<Json>, usize, i64),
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
    /// For a job on a board.
    pub claim: Option<Claim>,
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

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Wait {
    pub on: Awaited,
    /// When the wait fails with a timeout.
    pub limit: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Awaited {
    Timer(Timestamp),
    Message,
    Subtasks,
    Dependencies,
}

/// The subtasks of one stage, as counts.
#[derive(Debug, Clone, PartialEq)]
pub struct SubtaskGroup {
    /// Lower than the `seq` of each member, and higher than that of any earlier subtask.
    pub id: i64,
    pub stage: u32,
    pub total: u32,
    /// A `_MAP_` creates its subtasks bit by bit.
    pub spawned: u32,
    /// Created, and not done.
    pub open: u32,
    /// Done, and not `FINISHED`.
    pub unfinished: u32,
    /// Set only for a `_MAP_` or a step, whose subtasks' results are collected.
    pub concurrency: Option<u32>,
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
    CancelSubtasks {
        after: i64,
    },
    RetrySubtasks {
        after: i64,
    },
    /// Of the subtasks of a `_MAP_` or a step.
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
