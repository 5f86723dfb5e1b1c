//! A task in the working set, and what is kept beside it.

use std::{collections::BTreeSet, time::Duration};

use baton_shared::{AppName, Label, TaskId, Timestamp, api::RateLimit};

use super::failures::Failed;
use crate::{
    lifecycle::{Attempt, AttemptState, Link, Permit, Queue, STATE_ROW, Task},
    store::{Commit, Counted, Place, Position},
};

/// One time, on each of the three clocks.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moment {
    pub wall: Timestamp,
    pub steady: Duration,
    pub liveness: Duration,
}

/// A task that has an open attempt.
#[derive(Clone, Copy)]
pub struct InFlight<'a> {
    pub task: &'a Task,
    pub attempt: &'a Attempt,
    /// When the attempt was last queued, begun, stopped or extended, or last recorded a step.
    pub since: Moment,
    pub missing: Option<Missing>,
}

/// A stream check has found that a queued task is not on its stream.
#[derive(Clone, Copy)]
pub struct Missing {
    /// That of the check.
    pub round: u64,
    /// The first tick after it.
    pub tick: u64,
}

pub(super) struct Entry {
    pub task: Box<Task>,
    /// None until it has a row.
    pub saved: Option<Saved>,
    pub dirty: Dirty,
    pub deleted: Deleted,
    pub is_touched: bool,
    /// When its attempt last changed, or with no attempt the task itself.
    pub since: Moment,
    pub missing: Option<Missing>,
    /// What its `run_task` is counted as, until an executor has begun it.
    pub message_bytes: usize,
    /// What it is counted as taking: while it is in flight, and while it is kept.
    pub in_flight_bytes: usize,
    pub kept_bytes: usize,
}

/// What its row holds.
#[derive(Debug, Clone, Default)]
pub(super) struct Saved {
    pub counted_as: Option<Counted>,
    pub failed: Option<Box<Failed>>,
    /// None until this manager has written the row.
    pub place: Option<Place>,
    pub permit: Option<Label>,
    /// The digest of each shared value that it uses, and the `seq` that it is stored as a user under.
    pub values: BTreeSet<(Label, i64)>,
    /// How many results are in the row, and how many are stored in all.
    pub inline: usize,
    pub results: usize,
    pub beside: RowsBeside,
}

/// How many numbered rows a task has in other tables.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct RowsBeside {
    pub steps: u32,
    logs: u32,
    runs: u32,
    /// The first and the end of those of its stream, and whether it has one for its state.
    output: (u32, u32, bool),
}

impl RowsBeside {
    pub fn of(task: &Task) -> Self {
        let output =
            task.output.as_ref().map(|it| (it.rows.start, it.rows.end, it.state.is_some())).unwrap_or_default();
        Self { steps: task.steps.all.count, logs: task.records.log_rows(), runs: task.records.run_rows(), output }
    }

    /// Has the commit delete those of the `stored` rows that are past these.
    pub fn drop_rest(self, stored: Self, id: &TaskId, commit: &mut Commit) {
        for (dropped, numbers) in [
            (&mut commit.drop_steps, self.steps..stored.steps),
            (&mut commit.drop_logs, self.logs..stored.logs),
            (&mut commit.drop_runs, self.runs..stored.runs),
        ] {
            dropped.extend((!numbers.is_empty()).then(|| (id.clone(), numbers)));
        }
        let ((start, end, has_state), (from, to, had_state)) = (self.output, stored.output);
        let gone = [from..to.min(start), from.max(end)..to, STATE_ROW..STATE_ROW + u32::from(had_state && !has_state)];
        commit.drop_output.extend(gone.into_iter().filter(|rows| !rows.is_empty()).map(|rows| (id.clone(), rows)));
    }
}

/// When it must be written.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Dirty {
    No,
    /// It has only moved on within its attempt.
    AtFlush,
    Now,
}

/// Whether this cycle has deleted it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Deleted {
    No,
    Yes,
    /// And then a new task has taken its id.
    AndReplaced,
}

/// Everywhere that a task is counted.
#[derive(Default, PartialEq)]
pub(super) struct Indexed {
    pub queue: Option<(Queue, Position)>,
    pub attempt: Option<IndexedAttempt>,
    pub permit: Option<Label>,
    /// Its concurrency key and limit, while it holds the key or waits for it.
    pub key: Option<(Label, u32)>,
    pub unique_key: Option<Label>,
    pub links: Vec<Link>,
    /// If so, the first of `links` is at its order key, and this says whether its turn has come.
    pub turn: Option<bool>,
}

#[derive(PartialEq)]
pub(super) struct IndexedAttempt {
    pub app: AppName,
    pub seq: i64,
    pub number: u32,
    pub is_begun: bool,
    pub is_apart: bool,
    pub is_passenger: bool,
    pub group: Option<Label>,
    pub state: AttemptState,
    /// Of its claim, or by its steps.
    pub renewals: u64,
    pub rate: Option<(Label, RateLimit)>,
}

pub(super) fn position(task: &Task) -> Position {
    (task.due.millis(), task.seq)
}

impl Indexed {
    pub fn of(task: &Task) -> Self {
        Self {
            queue: task.queue.clone().map(|queue| (queue, position(task))),
            attempt: task.open_attempt.as_ref().map(|attempt| IndexedAttempt {
                app: attempt.app.clone(),
                seq: task.seq,
                number: task.attempt,
                is_begun: attempt.owner.is_some(),
                is_apart: task.alone && attempt.owner.is_some() && !attempt.is_passenger,
                is_passenger: attempt.is_passenger,
                group: task.spec.group.clone(),
                state: attempt.state,
                renewals: attempt.claim.as_ref().map_or(task.steps.all.count.into(), |claim| claim.renewals),
                rate: task.rate(),
            }),
            permit: task.permit_name(),
            key: task
                .spec
                .concurrency_key
                .clone()
                .filter(|_| task.permit != Permit::None || task.queue.is_some())
                .map(|key| (key, task.spec.concurrency_limit())),
            unique_key: task.unique_key(),
            links: task.links(),
            turn: task.turn.filter(|_| task.spec.order_key.is_some()).map(|turn| turn.has_come),
        }
    }

    /// Its place in the line of its order key.
    pub fn line(&self) -> Option<&Link> {
        self.turn.and(self.links.first())
    }

    pub fn is_begun(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.is_begun)
    }
}
