//! What a task can wait for. A stage has one wait at a time, and a function can have many.

use std::sync::Arc;

use baton_shared::{Failure, Json, Label, Stage, Timestamp, api::Topic};

#[derive(Debug, Clone, PartialEq)]
pub struct Wait {
    /// The name under which a function's outcome is recorded. A stage's own wait has none.
    pub step: Option<Label>,
    pub began: Timestamp,
    /// The first of these to arrive ends it.
    pub sides: Vec<Side>,
    /// It is the delay before a step's next try.
    pub is_delay: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Side {
    /// Set in a `first`.
    pub name: Option<Label>,
    pub on: Awaited,
    /// Its number among the task's arrivals, once its time has passed.
    pub passed: Option<u64>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Awaited {
    Timer(Timestamp),
    /// A timer that fails the wait.
    Timeout(Timestamp),
    /// Of this name, or of any.
    Message(Option<Label>),
    /// It comes as a message too.
    Event(Topic),
    /// The id of their group.
    Subtasks(i64),
    Dependencies,
}

impl Side {
    pub fn new(on: Awaited) -> Self {
        Self { name: None, on, passed: None }
    }

    pub fn time(&self) -> Option<Timestamp> {
        if let Awaited::Timer(time) | Awaited::Timeout(time) = self.on { Some(time) } else { None }
    }
}

impl Wait {
    /// For one thing, and perhaps no longer than until `limit`.
    pub fn new(step: Option<Label>, began: Timestamp, on: Awaited, limit: Option<Timestamp>) -> Self {
        let sides = std::iter::once(on).chain(limit.map(Awaited::Timeout)).map(Side::new).collect();
        Self { step, began, sides, is_delay: false }
    }

    pub fn is_for(&self, on: &Awaited) -> bool {
        self.sides.iter().any(|side| side.on == *on)
    }

    /// The ids of its groups of subtasks.
    pub fn groups(&self) -> impl Iterator<Item = i64> {
        self.sides.iter().filter_map(|side| if let Awaited::Subtasks(id) = side.on { Some(id) } else { None })
    }

    /// Whether it is a `call` or a `gather`, which a retry goes on with. Any other wait begins anew.
    pub fn can_go_on(&self) -> bool {
        self.step.is_some() && matches!(self.sides[..], [Side { name: None, on: Awaited::Subtasks(_), .. }])
    }
}

/// The subtasks of one stage or one wait, as counts.
#[derive(Debug, Clone, Default)]
pub struct SubtaskGroup {
    pub id: i64,
    /// Lower than the `seq` of each member. The members of other groups may lie between them.
    pub after: i64,
    pub stage: u32,
    pub total: u32,
    /// Those of a `_MAP_` or a function are created bit by bit.
    pub spawned: u32,
    /// Created, and not done.
    pub open: u32,
    /// Done, and not `FINISHED`.
    pub unfinished: u32,
    /// Set only for a `_MAP_` or a function, whose subtasks' results are collected.
    pub concurrency: Option<u32>,
    pub gives: Gives,
    /// A function's list of subtasks, until all of them have been created.
    pub tasks: Json,
    /// If not, it is only kept for a retry.
    pub is_awaited: bool,
    /// Its number among the task's arrivals, once all its members have ended.
    pub ended: Option<u64>,
    /// Set once their results have been collected.
    pub outcome: Option<Result<Json, Failure>>,
    /// It is never stored.
    pub cache: Option<Box<GroupCache>>,
}

/// What a group's results become.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Gives {
    /// The group is a stage's own.
    #[default]
    Stage,
    One,
    List,
    /// A list that has failures too.
    Settled,
}

/// What a group keeps at hand between cycles. It can be worked out again.
#[derive(Debug, Clone, Default)]
pub struct GroupCache {
    pub items: Vec<Json>,
    /// About how much memory those take.
    pub bytes: usize,
    pub commands: Arc<[Stage]>,
    pub collected: Collected,
}

#[derive(Debug, Clone, Default)]
pub struct Collected {
    pub results: Vec<Json>,
    pub bytes: usize,
    /// How many members have been looked at, and the `seq` of the last task that was.
    pub count: u32,
    pub after: i64,
}

/// Those of a task's subtasks that some work has yet to deal with.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Members {
    /// With none, all that come after `after`.
    pub group: Option<i64>,
    pub after: i64,
    /// At most so many.
    pub left: u32,
}

impl SubtaskGroup {
    pub fn members(&self) -> Members {
        Members { group: Some(self.id), after: self.after, left: self.spawned }
    }

    pub fn size(&self) -> usize {
        let outcome = self.outcome.iter().flatten().map(|result| result.text().len()).sum::<usize>();
        self.tasks.text().len() + outcome
    }
}
