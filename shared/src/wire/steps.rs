//! The steps and waits of a durable function, as they travel on streams and on a worker's pipes.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use super::decode;
use crate::{ExecutorId, Failure, Invalid, Json, Label, Span, TaskId, limits};

/// What a step gives when the function comes to it again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecordedStep {
    pub name: Label,
    #[serde(default)]
    pub result: Json,
    /// Only a wait is recorded with one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
}

/// A step has ended, and its stage goes on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WriteStep {
    #[serde(deserialize_with = "decode::name")]
    pub task_id: TaskId,
    pub attempt: u32,
    pub stage: u32,
    #[serde(deserialize_with = "decode::name")]
    pub executor_id: ExecutorId,
    /// How many steps the stage has before this one. It tells the next report from a repeat, or one that has overtaken.
    pub number: u32,
    #[serde(deserialize_with = "decode::name")]
    pub name: Label,
    #[serde(default)]
    pub result: Json,
    #[serde(default)]
    pub duration: Span,
}

/// What a call waits for: exactly one of `sleep`, `message`, `task` and `tasks`. The outcome is recorded as a step.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StepWait {
    pub name: Label,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sleep: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<Label>,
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
}

impl StepWait {
    /// As yet for nothing.
    pub fn new(name: Label) -> Self {
        Self { name, sleep: None, message: None, timeout: None, task: None, tasks: None, concurrency: None }
    }

    pub fn check(&self) -> Result<(), Invalid> {
        let kinds = [self.sleep.is_some(), self.message.is_some(), self.task.is_some(), self.tasks.is_some()];
        if kinds.into_iter().filter(|is_given| *is_given).count() != 1 {
            return Err(Invalid::new("expected exactly one of `sleep`, `message`, `task` and `tasks`"));
        }
        if self.timeout.is_some() && self.message.is_none() {
            return Err(Invalid::at("timeout", "is only for a message"));
        }
        self.task
            .iter()
            .chain(&self.tasks)
            .try_for_each(|tasks| tasks.check("the sum of its tasks", limits::TASK_BYTES))
    }
}

/// Refuses a step that would take its run past a limit. `count` and `bytes` are those of the steps and results so far.
pub fn check_step(name: &str, result: &Json, count: u32, bytes: usize) -> Result<(), Failure> {
    let refuse = |kind, error: Invalid| Failure::new(kind, format!("the step `{name}`: {error}")).permanent();
    if count >= limits::STEPS {
        let error = Invalid::new(format!("a run cannot have more than the limit of {} steps", limits::STEPS));
        return Err(refuse(Failure::INVALID_STEP, error));
    }
    let checked = result.check("its result", limits::RESULT_BYTES).and_then(|()| {
        match bytes + result.text().len() > limits::ALL_RESULTS_BYTES {
            true => Err(Invalid::too_large("the sum of the task's results", limits::ALL_RESULTS_BYTES)),
            false => Ok(()),
        }
    });
    checked.map_err(|error| refuse(Failure::RESULT_TOO_LARGE, error))
}
