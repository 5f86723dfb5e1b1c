//! All that a rule knows of the world, and all that it asks to be done there.

use baton_shared::{
    AppName, ExecutorId, Json, Label, TaskId, TaskSpec, Timestamp,
    api::{NewEvent, Notification},
    wire::Arrival,
};

use super::{Event, Parent, Retention, Routing, Subscribers, Task};

pub struct Context {
    pub now: Timestamp,
    pub routing: Routing,
    pub subscribers: Subscribers,
    pub retention: Retention,
    /// Whether the manager would have heard by now of an executor that is there. It is false just after an outage.
    pub liveness_is_trusted: bool,
    /// How many more subtasks `_MAP_` may create in this cycle, so that other tasks keep flowing.
    pub spawn_budget: usize,
    /// The work that conditions and templates have taken in this cycle.
    pub evaluation_units: usize,
    pub effects: Vec<Effect>,
    pub stop_orders: Vec<StopOrder>,
    pub notices: Vec<Notice>,
    /// Whose request is being served.
    pub actor: Option<Label>,
    /// How many of each application's tasks have failed for good in this cycle.
    pub failures: std::collections::BTreeMap<String, u64>,
    pub(super) random: fastrand::Rng,
    last_seq: i64,
}

/// What a rule needs done outside its own task, in the same commit.
#[derive(Debug)]
pub enum Effect {
    /// Store a task that needs no checks.
    Spawn(Box<Task>),
    /// Submit a task as a user would. If nothing else places it, it goes to this application.
    Submit(Box<TaskSpec>, Option<AppName>),
    /// Check and store a subtask that a function waits for.
    SubmitSubtask {
        spec: Json,
        parent: Parent,
        is_first: bool,
    },
    Tell {
        from: TaskId,
        to: TaskId,
        event: Event,
    },
    /// Look at this task's dependencies, and have those that are not done tell it when they are.
    Link(TaskId),
    /// With its `seq`. It has its id.
    Publish(Box<NewEvent>, i64),
    /// Give this task the next event of each topic that it wants.
    LookForEvents(TaskId),
    /// With whether the task has ended a run before.
    Notify(Box<Notification>, bool),
}

/// An executor is to be sent `stop_task`.
#[derive(Debug)]
pub struct StopOrder {
    pub executor: ExecutorId,
    pub task_id: TaskId,
    pub attempt: u32,
    /// The running stage may end first.
    pub after_stage: bool,
}

/// An executor is to be sent `arrivals`.
#[derive(Debug)]
pub struct Notice {
    pub executor: ExecutorId,
    pub task_id: TaskId,
    pub attempt: u32,
    pub after: u64,
    pub arrivals: Vec<Arrival>,
}

impl Context {
    /// Numbers start from the lease's epoch, so they only ever grow and no counter has to be stored.
    pub fn new(routing: Routing, retention: Retention, epoch: i64, seed: u64) -> Self {
        Self {
            now: Timestamp::default(),
            routing,
            subscribers: Subscribers::default(),
            retention,
            liveness_is_trusted: false,
            spawn_budget: 0,
            evaluation_units: 0,
            effects: Vec::new(),
            stop_orders: Vec::new(),
            notices: Vec::new(),
            actor: None,
            failures: Default::default(),
            random: fastrand::Rng::with_seed(seed),
            last_seq: epoch << 40,
        }
    }

    /// The next place in the order of submission.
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

    pub(super) fn new_label(&mut self) -> Label {
        self.uuid(Label::unchecked)
    }
}
