//! All that the scheduler asks of storage. It is small, so that a simulation can stand in for SQL.

use std::collections::BTreeMap;

use baton_shared::{
    Json, Label, TaskId, Timestamp,
    api::{Notification, Step, Topic},
    wire::OutputPlace,
};

use super::{
    AuditRow, Block, EventRow, LogRow, OutputBefore, OutputRow, Result, RunRow, StepRange, StepRow, StoredRow, TaskRow,
};

/// A place in an index: a time in milliseconds, and a `seq` to break ties.
pub type Position = (i64, i64);

/// Marks, in the column `queue`, a task that has ended or been taken back while its attempt may still be running,
/// as it is while a cancelled function cleans up.
pub const STOPPING: &str = "!";

/// Each of these is answered from an index, and has a limit or a list of keys. A large row comes as an outline, with its
/// size, so that the caller can decide whether it has room for it.
#[derive(Debug)]
pub enum Lookup<'a> {
    Ids(&'a [TaskId]),
    /// These rows, however large.
    Whole(&'a [TaskId]),
    /// The same, less large results and `kws`.
    Brief(&'a [TaskId]),
    /// Tasks that are not done and have one of these keys.
    UniqueKeys(&'a [Label]),
    /// For each of these, one task that is not done and names it as `next_task`.
    NextTasks(&'a [TaskId]),
    /// Any one task of this type.
    Type(&'a Label),
    Queues(&'a [QueueRead]),
    /// In order of `wake_at`.
    Woken {
        from: Position,
        until: Timestamp,
        limit: usize,
    },
    /// In order of `seq`.
    Subtasks {
        parent: &'a TaskId,
        after: i64,
        limit: usize,
    },
    /// Those that are `FAILED`, in order of `seq`.
    Failed {
        app: &'a Label,
        after: i64,
        limit: usize,
    },
    /// Rows that an application has inserted, and the manager has not yet taken up.
    Inserted {
        limit: usize,
    },
    /// The `QUEUED` and `EXECUTED` tasks in these blocks.
    InFlight(&'a [Block]),
    /// Those whose `queue` is [`STOPPING`].
    Stopping,
}

/// The first tasks of a queue. Starting `from` a position skips the dead index entries of those already taken.
#[derive(Debug)]
pub struct QueueRead {
    pub queue: String,
    pub from: Position,
    pub limit: usize,
}

/// A page of a list of tasks: those that wait for a task, an order key or an event.
#[derive(Debug, Clone)]
pub struct LinkRead {
    pub list: TaskId,
    pub after: i64,
    pub limit: usize,
}

#[derive(Debug, Clone, Copy)]
pub enum EventLookup<'a> {
    /// Their data is left out.
    Ids(&'a [Label]),
    Seqs(&'a [i64]),
}

/// What a manager needs to know when it takes the lease.
#[derive(Debug, Default)]
pub struct StoredSummary {
    /// Each queue, its length and its earliest due time.
    pub queues: Vec<(String, i64, i64)>,
    /// Each name that permits are counted under, and their number.
    pub permits: Vec<(String, i64)>,
    /// Kind, name and body.
    pub registry: Vec<(String, String, String)>,
    /// The last full tally and the changes after it, each with its number.
    pub tallies: Vec<(i64, String)>,
}

/// One transaction. No row appears in it twice.
#[derive(Debug, Default)]
pub struct Commit {
    pub inserts: Vec<TaskRow>,
    pub updates: Vec<TaskRow>,
    pub deletes: Vec<TaskId>,
    pub drop_links_and_notifications: Vec<TaskId>,
    /// Rows for `baton_results`: the task, the stage and its result.
    pub extra_results: Vec<(TaskId, u32, Json)>,
    /// Tasks whose rows in `baton_results` are to be deleted.
    pub drop_extra_results: Vec<TaskId>,
    /// Each replaces any step of its number.
    pub steps: Vec<StepRow>,
    pub drop_steps: Vec<StepRange>,
    /// These work in the same way.
    pub logs: Vec<LogRow>,
    pub drop_logs: Vec<StepRange>,
    pub runs: Vec<RunRow>,
    pub drop_runs: Vec<StepRange>,
    pub output: Vec<OutputRow>,
    pub drop_output: Vec<StepRange>,
    pub events: Vec<EventRow>,
    /// By id.
    pub audit: BTreeMap<Label, AuditRow>,
    /// How many more of each application's tasks have failed for good.
    pub failures: BTreeMap<String, u64>,
    /// The key is a list and a place on it. The value is the task there, or none to delete the link.
    pub links: BTreeMap<(TaskId, i64), Option<TaskId>>,
    /// Shared values that may not be stored yet, by digest.
    pub values: Vec<(Label, String)>,
    /// Whether the task with this `seq` now uses the value with this digest. A value that is left with no user is deleted.
    pub value_users: BTreeMap<(Label, i64), bool>,
    /// By kind and name: the body, or none to remove it.
    pub registry: BTreeMap<(&'static str, String), Option<String>>,
    pub notifications: Vec<Notification>,
    /// Tasks that have ended a run before, and so may have too many notifications.
    pub trim_notifications: Vec<TaskId>,
    /// The webhooks to which each notification is owed.
    pub webhooks: Vec<String>,
    /// The number and the counts of a new row of the tally.
    pub tally: Option<(i64, String)>,
    /// The id and the reply of each request that another manager has forwarded.
    pub replies: Vec<(String, String)>,
}

impl Commit {
    /// The other parts only ever come with a change to a task.
    pub fn is_empty(&self) -> bool {
        self.inserts.is_empty()
            && self.updates.is_empty()
            && self.deletes.is_empty()
            && self.registry.is_empty()
            && self.replies.is_empty()
            && self.events.is_empty()
            && self.audit.is_empty()
            && self.failures.is_empty()
            && self.links.is_empty()
            && self.tally.is_none()
    }
}

pub trait Storage {
    fn tasks(&mut self, lookup: Lookup<'_>) -> impl Future<Output = Result<Vec<StoredRow>>> + Send;

    /// The digest and body of each of these shared values that exists.
    fn values(&mut self, digests: &[Label]) -> impl Future<Output = Result<Vec<(Label, String)>>> + Send;

    /// Each task's are in order.
    fn steps(&mut self, ranges: &[StepRange]) -> impl Future<Output = Result<Vec<(TaskId, Step)>>> + Send;

    /// Each name that permits are counted under, and their number.
    fn permits(&mut self) -> impl Future<Output = Result<Vec<(String, i64)>>> + Send;

    /// The last of these rows of a task's stream, and where that stood after it.
    fn last_output(
        &mut self,
        read: OutputBefore<'_>,
    ) -> impl Future<Output = Result<Option<(u32, OutputPlace)>>> + Send;

    /// The greatest id of a task that is less than `end`, byte by byte.
    fn last_id_before(&mut self, end: &str) -> impl Future<Output = Result<Option<String>>> + Send;

    /// The earliest `wake_at` that is later than `after`.
    fn next_wake(&mut self, after: Timestamp) -> impl Future<Output = Result<Option<Position>>> + Send;

    /// For each read, the place and id of the tasks on that list, in order.
    fn links(&mut self, reads: &[LinkRead]) -> impl Future<Output = Result<Vec<Vec<(i64, TaskId)>>>> + Send;

    /// For each topic, the `seq` and size of its first event after the `seq` that is given.
    fn next_events(&mut self, reads: &[(Topic, i64)])
    -> impl Future<Output = Result<Vec<Option<(i64, usize)>>>> + Send;

    /// Those that exist, in any order.
    fn events(&mut self, lookup: EventLookup<'_>) -> impl Future<Output = Result<Vec<EventRow>>> + Send;

    /// The id and body of requests that other managers have left, and that have no reply yet.
    fn requests(&mut self, limit: usize) -> impl Future<Output = Result<Vec<(String, String)>>> + Send;

    fn summary(&mut self) -> impl Future<Output = Result<StoredSummary>> + Send;

    /// Writes all of it durably, or none of it if the lease has passed to a later `epoch`. It may return before the
    /// write is durable. Later calls then wait for the write, and fail if it failed; the cycle's output waits too.
    fn commit(&mut self, epoch: i64, commit: Commit) -> impl Future<Output = Result<()>> + Send;
}
