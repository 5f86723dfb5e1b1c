//! The waits of a durable function, and what arrives to end them.

use std::{collections::HashSet, num::NonZeroU32};

use serde::{Deserialize, Serialize};

use super::{StreamName, decode, is_default};
use crate::{ExecutorId, Failure, Invalid, Json, Label, Span, TaskId, api::Topic, limits};

/// What a call waits for: exactly one of `sleep`, `message`, `event`, `task`, `tasks` and `first`. The outcome is recorded as a step.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepWait {
    pub name: Label,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sleep: Option<Span>,
    /// Makes `sleep` the delay before a step's next try, which so many retries have gone before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backoff: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<Label>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event: Option<Topic>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeout: Option<Span>,
    /// A subtask, not yet checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task: Option<Json>,
    /// A list of them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tasks: Option<Json>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub concurrency: Option<NonZeroU32>,
    /// Gives a [`Settled`] for each of `tasks`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub settled: bool,
    /// Its outcome is a [`Won`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first: Option<Vec<StepWait>>,
}

impl StepWait {
    /// As yet for nothing.
    pub fn new(name: Label) -> Self {
        let (sleep, backoff, message, event, timeout, task, tasks, concurrency, settled, first) = Default::default();
        Self { name, sleep, backoff, message, event, timeout, task, tasks, concurrency, settled, first }
    }

    /// The things that it waits for: those of a `first`, each with its name, or else just itself.
    pub fn sides(&self) -> impl Iterator<Item = (Option<&Label>, &Self)> {
        let named = self.first.iter().flatten().map(|side| (Some(&side.name), side));
        named.chain(self.first.is_none().then_some((None, self)))
    }

    /// Whether what it waits for comes as a message.
    pub fn takes_message(&self) -> bool {
        self.message.is_some() || self.event.is_some()
    }

    /// The name of that message.
    pub fn message_name(&self) -> Option<Label> {
        self.message.clone().or_else(|| self.event.as_ref().map(Topic::message_name))
    }

    /// That of its subtasks.
    pub fn size(&self) -> usize {
        self.sides().flat_map(|(_, side)| side.task.iter().chain(&side.tasks)).map(|json| json.text().len()).sum()
    }

    /// Whether an executor that takes one wait at a time could have asked for it.
    pub fn is_simple(&self) -> bool {
        self.first.is_none() && !self.settled && self.backoff.is_none() && self.event.is_none()
    }

    pub fn check(&self) -> Result<(), Failure> {
        let refuse = |error| Failure::new(Failure::INVALID_STEP, format!("the wait `{}`: {error}", self.name));
        self.check_fields().map_err(|error| refuse(error).permanent())
    }

    fn check_fields(&self) -> Result<(), Invalid> {
        let [sleep, message, tasks] = [self.sleep.is_some(), self.message.is_some(), self.tasks.is_some()];
        let kinds = [sleep, message, self.event.is_some(), tasks, self.task.is_some(), self.first.is_some()];
        if kinds.into_iter().filter(|it| *it).count() != 1 {
            return Err(Invalid::new(
                "expected exactly one of `sleep`, `message`, `event`, `task`, `tasks` and `first`",
            ));
        }
        for (field, is_misplaced, place) in [
            ("timeout", self.timeout.is_some() && !self.takes_message(), "a message or an event"),
            ("backoff", self.backoff.is_some() && !sleep, "a sleep"),
            ("settled", self.settled && !tasks, "a list of tasks"),
        ] {
            if is_misplaced {
                return Err(Invalid::at(field, format!("is only for {place}")));
            }
        }
        self.first.iter().try_for_each(|sides| check_sides(sides))?;
        if self.size() > limits::TASK_BYTES {
            return Err(Invalid::too_large("the sum of its tasks", limits::TASK_BYTES));
        }
        self.task.iter().chain(&self.tasks).try_for_each(|tasks| tasks.check("its task", limits::TASK_BYTES))
    }
}

fn check_sides(sides: &[StepWait]) -> Result<(), Invalid> {
    if sides.is_empty() {
        return Err(Invalid::new("`first` needs at least one thing to wait for"));
    }
    let mut names = HashSet::new();
    sides.iter().try_for_each(|side| {
        let checked =
            if side.first.is_some() || side.backoff.is_some() || side.tasks.is_some() || side.timeout.is_some() {
                Err(Invalid::new("expected one of `sleep`, `message`, `event` and `task`, and nothing else"))
            } else if !names.insert(&side.name) {
                Err(Invalid::new("two things have this name"))
            } else {
                side.check_fields()
            };
        checked.map_err(|error| error.within(side.name.as_str()))
    })
}

/// Refuses a wait that would leave a function with `count` things to wait for, whose subtasks have these `bytes`.
pub fn check_open_waits(name: &str, count: usize, bytes: usize) -> Result<(), Failure> {
    let cause = if count > limits::OPEN_WAITS {
        format!(
            "a function can have {} open waits; use `gather` for many subtasks, and `first` for a race",
            limits::OPEN_WAITS
        )
    } else if bytes > limits::REQUEST_BYTES {
        Invalid::too_large("the sum of the subtasks of its open waits", limits::REQUEST_BYTES).to_string()
    } else {
        return Ok(());
    };
    Err(Failure::new(Failure::INVALID_STEP, format!("the wait `{name}`: {cause}")).permanent())
}

/// The outcome of a `first`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Won {
    pub name: Label,
    #[serde(default)]
    pub value: Json,
}

impl Won {
    /// No library writes this space, so it tells a race from a step that returns a `name` and a `value`.
    const START: &str = "{ \"name\":";

    /// The result of a wait that `side` has ended with `value`. Only in a `first` has a side a name.
    pub fn result(side: Option<&Label>, value: Json) -> Json {
        match side {
            Some(name) => {
                let plain = Json::of(&Self { name: name.clone(), value });
                plain.text().replacen("{\"name\":", Self::START, 1).parse().unwrap_or(plain)
            }
            None => value,
        }
    }

    /// None unless a race gave this result.
    pub fn of(result: &Json) -> Option<Self> {
        result.text().starts_with(Self::START).then(|| result.decode().ok())?
    }
}

/// How one subtask of a `gather` has ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Settled {
    Result(Json),
    /// `{id, status, error}`.
    Failed(Json),
}

/// A running function has opened or dropped some waits.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WriteWaits {
    #[serde(deserialize_with = "decode::name")]
    pub task_id: TaskId,
    pub attempt: u32,
    pub stage: u32,
    #[serde(deserialize_with = "decode::name")]
    pub executor_id: ExecutorId,
    /// How many of these the attempt has sent before, and how many steps the stage has. Together they give its place.
    pub number: u32,
    pub steps: u32,
    /// These go first, so a name can be in both lists.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub drop: Vec<Label>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub open: Vec<StepWait>,
}

/// Something that can end a wait. It stays with the manager until a step takes it, or its wait is dropped.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Arrival {
    /// A task's arrivals are numbered in the order in which they came.
    pub number: u64,
    /// That of the message, or else of the wait whose outcome this is.
    pub name: Label,
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_message: bool,
    #[serde(default)]
    pub result: Json,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
}

/// For the executor of a running attempt.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Arrivals {
    pub task_id: TaskId,
    pub attempt: u32,
    pub reply_to: StreamName,
    /// The number of the last that it was sent. If it has not had that one, these would be out of order.
    pub after: u64,
    pub arrivals: Vec<Arrival>,
}

/// How a function that is blocked on its open waits has ended its attempt.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Blocked {
    Suspended,
    /// Its executor still has the call, and would like the next attempt.
    Lingering,
}

/// An attempt that goes on with the call that an earlier one left lingering.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct GoesOn {
    pub attempt: u32,
    /// How many steps that call has, and so are left out.
    pub steps: u32,
}
