//! The rules. Each takes a task and something that happened, changes the task, and leaves effects in the [`Context`]
//! for the scheduler to carry out. There is no I/O here, and no clock or randomness but the context's.

mod advance;
pub mod board;
pub mod control;
pub mod create;
pub mod dependencies;
pub mod dispatch;
mod ending;
mod history;
mod queue;
pub mod report;
mod retry;
mod routing;
pub mod subtasks;
mod task;
mod view;
mod wait;

use baton_shared::{AppName, ExecutorId, Invalid, Label, Span, TaskId, TaskSpec, Timestamp, api::Notification};
pub use history::Record;
pub use queue::{Queue, Target};
pub use routing::Routing;
use serde::{Deserialize, Serialize};
pub use task::*;

/// Runs `rule`, and then takes the task as far as it can go by itself. A rule that refuses has changed nothing.
pub fn apply<T>(
    task: &mut Task,
    cx: &mut Context,
    rule: impl FnOnce(&mut Task, &mut Context) -> Ruling<T>,
) -> Ruling<T> {
    let before = task.standing();
    let outcome = rule(task, cx)?;
    advance::advance(task, cx);
    if let Some(parent) = &task.origin.parent
        && task.standing() != before
    {
        let event = Event::Subtask { family: parent.family, from: before, to: task.standing() };
        cx.effects.push(Effect::Tell(parent.id.clone(), event));
    }
    Ok(outcome)
}

pub type Ruling<T = ()> = Result<T, Refusal>;

/// Why nothing was done.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Unavailable(String),
    /// A report that is late or repeated.
    #[error("it is out of date")]
    Stale,
}

impl Refusal {
    pub fn no_job(board: &str, id: &str) -> Self {
        Self::NotFound(format!("the board `{board}` has no job with the id `{id}`"))
    }

    pub fn no_type(name: &str) -> Self {
        Self::NotFound(format!("there is no type `{name}`"))
    }

    pub fn no_task(id: &str) -> Self {
        Self::NotFound(format!("there is no task with the id `{id}`"))
    }
}

impl From<Invalid> for Refusal {
    fn from(error: Invalid) -> Self {
        if error.too_large { Self::TooLarge(error.to_string()) } else { Self::Invalid(error.to_string()) }
    }
}

/// What a rule needs done outside its own task.
#[derive(Debug)]
pub enum Effect {
    /// Store a task that needs no checks.
    Spawn(Box<Task>),
    /// Submit a task as a user would, near this application.
    Submit(Box<TaskSpec>, Option<AppName>),
    Tell(TaskId, Event),
    /// Look at this task's dependencies, and have those that are not done tell it when they are.
    Link(TaskId),
    Stop {
        executor: ExecutorId,
        task_id: TaskId,
        attempt: u32,
        after_stage: bool,
    },
    Notify(Box<Notification>),
}

/// What one task tells another.
#[derive(Debug)]
pub enum Event {
    Subtask {
        family: i64,
        from: Standing,
        to: Standing,
    },
    /// The task that names this one as `next_task` has finished.
    Follow,
}

pub fn hear(task: &mut Task, cx: &mut Context, event: Event) -> Ruling {
    match event {
        Event::Subtask { family, from, to } => subtasks::count(task, family, from, to),
        Event::Follow => control::follow(task, cx),
    }
}

/// All that a rule knows of the world.
pub struct Context {
    pub now: Timestamp,
    pub routing: Routing,
    /// For tasks that set none.
    pub retention: Option<Span>,
    /// Whether the manager would have heard by now of an executor that is there.
    pub hearing: bool,
    /// How many more subtasks `_MAP_` may create in this cycle, so that other tasks keep flowing.
    pub spawn_budget: usize,
    pub effects: Vec<Effect>,
    random: fastrand::Rng,
    last_seq: i64,
}

impl Context {
    /// Numbers start from the lease's epoch, so they only ever grow and no counter has to be stored.
    pub fn new(routing: Routing, retention: Option<Span>, epoch: i64, seed: u64) -> Self {
        Self {
            now: Timestamp::default(),
            routing,
            retention,
            hearing: false,
            spawn_budget: 0,
            effects: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
            last_seq: epoch << 40,
        }
    }

    pub fn next_seq(&mut self) -> i64 {
        self.last_seq += 1;
        self.last_seq
    }

    fn uuid<T>(&mut self, make: fn(&str) -> T) -> T {
        let mut bytes = [0; 10];
        self.random.fill(&mut bytes);
        let id = uuid::Builder::from_unix_timestamp_millis(self.now.millis().unsigned_abs(), &bytes).into_uuid();
        make(id.hyphenated().encode_lower(&mut uuid::Uuid::encode_buffer()))
    }

    pub fn new_id(&mut self) -> TaskId {
        self.uuid(TaskId::unchecked)
    }

    fn new_label(&mut self) -> Label {
        self.uuid(Label::unchecked)
    }
}
