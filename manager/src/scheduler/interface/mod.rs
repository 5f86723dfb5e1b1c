//! What goes into a cycle, and what comes out of it.

mod api;
mod settings;

use std::{collections::HashSet, time::Duration};

use baton_shared::{
    AppName, ExecutorId, Invalid, Label, TaskId, Timestamp,
    api::{Change, Counts, Task},
    streams::{EntryId, Keep, Outgoing},
    wire::{Message, StreamName},
};

pub use self::{api::*, settings::Settings};
use crate::lifecycle::Refusal;

#[derive(Debug, Clone, Copy)]
pub struct Clock {
    /// For times that are stored. It may step.
    pub wall: Timestamp,
    /// For ages and timeouts. It never steps, and means nothing to another process.
    pub steady: Duration,
}

/// An entry that has been read, by the index of its listener.
pub type Receipt = (usize, EntryId);

#[derive(Debug)]
pub enum Input {
    /// With a ticket, by which the reply is known.
    Request(usize, Request),
    /// From `create_task`.
    Create(Box<Submission>),
    /// From a `create_task` that is not valid.
    Reject(TaskId, Invalid),
    Entry(Receipt, Vec<Message>),
    /// The outcome of a [`StreamCheck`].
    StreamChecked(Findings),
    /// Redis cannot hold this attempt, for this cause.
    Oversized(AttemptId, String),
    /// An application may have inserted a row.
    Inserted,
    /// Redis has failed a call or lost its data.
    Outage,
}

/// To be carried out in the order of its fields. Any of it may be lost; the scheduler finds out and mends it.
#[derive(Debug, Default)]
pub struct Output {
    pub entries: Vec<Outgoing>,
    pub stream_checks: Vec<StreamCheck>,
    /// The inboxes of executors that are gone.
    pub dead_streams: Vec<StreamName>,
    /// Entries whose effects are committed.
    pub receipts: Vec<Receipt>,
    pub replies: Vec<(usize, Result<Reply, Refusal>)>,
    pub changes: Vec<Change>,
    /// Watched tasks that are now done.
    pub ended: Vec<Task>,
    /// The inboxes of other managers that have asked for changes.
    pub standbys: Vec<StreamName>,
    /// How long each task that began had been due.
    pub waits: Vec<(AppName, Duration)>,
    pub activity: ByMethod,
    pub notified: bool,
    /// How many of each application's tasks have failed for good.
    pub failures: std::collections::BTreeMap<String, u64>,
    /// Messages that a manager has no use for.
    pub dropped: u64,
}

impl Output {
    pub fn publish(&mut self, stream: StreamName, message: &Message, keep: Keep) {
        self.entries.push(Outgoing { stream, body: message.encode(), keep });
    }
}

/// What has happened to the tasks of each application and first method.
pub type ByMethod = foldhash::HashMap<(AppName, Label), Counts>;

/// A task, and the number of one of its attempts.
pub type AttemptId = (TaskId, u32);

/// Look at which of this manager's tasks are on a stream, and remove all but those in `still_wanted`.
#[derive(Debug)]
pub struct StreamCheck {
    pub app: AppName,
    pub stream: StreamName,
    pub round: u64,
    pub still_wanted: HashSet<AttemptId>,
    /// If set, remove every other consumer.
    pub consumers: Option<Vec<ExecutorId>>,
}

#[derive(Debug)]
pub struct Findings {
    pub app: AppName,
    pub round: u64,
    /// On the stream, and not yet given to any executor.
    pub present: HashSet<AttemptId>,
    /// Removed before any executor was given them.
    pub withdrawn: HashSet<AttemptId>,
}
