//! Testing a handler with no servers: call it with the context of a [`TestStage`], then look at the stage.
//!
//! ```
//! use baton_executor::{Context, Failure, testing::TestStage};
//!
//! async fn add(number: u32, stage: Context) -> Result<u32, Failure> {
//!     stage.progress(1.0, "added");
//!     Ok(number + stage.state::<u32>()?)
//! }
//!
//! # #[tokio::main]
//! # async fn main() {
//! let stage = TestStage::builder().state(40u32).build();
//! assert_eq!(add(2, stage.context()).await, Ok(42));
//! assert_eq!(stage.progress(), Some((1.0, "added".to_owned())));
//! # }
//! ```

use std::{any::TypeId, sync::Arc};

use baton_shared::{
    Failure, Json, Label, Span, TaskId, TaskSpec,
    api::EntryKind,
    task::Action,
    wire::{RecordedStep, RunTask},
};
use serde::Serialize;

use crate::{
    Context,
    context::{CallSetup, HandlerState},
    steps::{StepLog, Suspension, TestSteps},
};

/// The first stage of a task that exists nowhere else. Each has its own ids and idempotency key.
///
/// Its steps are kept in memory. A sleep ends at once, and so does a wait for a message that has a timeout,
/// or a `first` that has a timer.
#[derive(Debug)]
pub struct TestStage(Context, Arc<TestSteps>);

/// Sets up a [`TestStage`].
#[must_use]
pub struct Builder {
    task: RunTask,
    result: Option<Json>,
    handler_state: HandlerState,
    steps: Arc<TestSteps>,
}

impl TestStage {
    /// An ordinary run, with no state.
    pub fn new() -> Self {
        Self::builder().build()
    }

    pub fn builder() -> Builder {
        let id = || uuid::Uuid::now_v7().to_string();
        let task = RunTask {
            task_id: TaskId::unchecked(&id()),
            job_id: Label::unchecked(&id()),
            attempt: 1,
            stage: 0,
            until: 1,
            commands: Arc::default(),
            kws: None,
            results: Vec::new(),
            inputs: Default::default(),
            budget: Span::seconds(300),
            reply_to: "".into(),
            action: Action::Run,
            failures: Vec::new(),
            traceparent: None,
            retries: 0,
            max_retries: 0,
            alone: false,
            neighbours: 0,
            holds_key: false,
            at_once: false,
            steps: None,
            open: None,
            arrivals: Vec::new(),
            needs_waits: false,
            linger: None,
            goes_on: None,
            cleanup: false,
            restart_policy: Default::default(),
            batch: None,
            cause: None,
            parent: None,
            scheduled_at: None,
            output: None,
        };
        Builder { task, result: None, handler_state: HandlerState::default(), steps: Arc::default() }
    }

    /// What to call the handler with. Calling it twice is like running the stage again after a crash.
    pub fn context(&self) -> Context {
        self.0.start_over();
        self.0.clone()
    }

    /// Makes [`Context::cancelled`] return. The handler is not dropped, as it would be by an executor.
    pub fn cancel(&self) {
        self.0.cancel();
    }

    /// The fraction and the message of the last report.
    pub fn progress(&self) -> Option<(f64, String)> {
        self.0.peek_progress().map(|progress| (progress.fraction, progress.message))
    }

    /// The name and result of each step and wait that has been recorded, in order.
    pub fn steps(&self) -> Vec<(String, Json)> {
        self.1.all().into_iter().map(|step| (step.name.to_string(), step.result)).collect()
    }

    /// The values that the handler has emitted, in all its calls.
    pub fn emitted(&self) -> Vec<Json> {
        self.output(EntryKind::Data)
    }

    /// The last that it has set.
    pub fn state(&self) -> Option<Json> {
        self.output(EntryKind::State).pop()
    }

    fn output(&self, kind: EntryKind) -> Vec<Json> {
        self.0.output().peek().into_iter().filter(|entry| entry.1 == Some(kind)).map(|entry| entry.3).collect()
    }

    /// The task that the handler has asked to continue as. That gave it an error of the type `continued`.
    pub fn continued(&self) -> Option<TaskSpec> {
        match self.0.step_log().take_suspension()? {
            Suspension::Continue(task) => task.decode().ok(),
            _ => None,
        }
    }

    /// The tasks that have been spawned, in order.
    pub fn subtasks(&self) -> Vec<TaskSpec> {
        self.0.peek_subtasks().iter().filter_map(|task| task.decode().ok()).collect()
    }
}

impl Default for TestStage {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// As [`Executor::state`](crate::Executor::state).
    pub fn state<T: Send + Sync + 'static>(mut self, value: T) -> Self {
        self.handler_state.insert(TypeId::of::<T>(), Box::new(value));
        self
    }

    /// Makes it the revert of a stage that had this result, or had not got that far, in a task that failed.
    pub fn revert(mut self, result: Option<Json>, failure: Failure) -> Self {
        (self.task.action, self.result) = (Action::Revert, result);
        self.task.failures.push(failure);
        self
    }

    /// Records a result beforehand: that of a step, a message, an event or a subtask.
    pub fn step(self, name: &str, result: impl Serialize) -> Self {
        self.steps.add(RecordedStep { name: Label::unchecked(name), result: Json::of(&result), error: None });
        self
    }

    pub fn build(self) -> TestStage {
        let context = Context::new(CallSetup {
            task: Arc::new(self.task),
            stage: 0,
            result: self.result,
            handler_state: Arc::new(self.handler_state),
            traceparent: None,
            steps: StepLog::new(Vec::new(), Some(Vec::new()), 0),
            keeps_log: false,
            stream_limit: baton_shared::limits::STREAM_BYTES,
            test_steps: Some(self.steps.clone()),
            items: Vec::new(),
        });
        TestStage(context, self.steps)
    }
}
