//! The steps of a durable function, as they travel on streams and on a worker's pipes.

use serde::{Deserialize, Serialize};

use super::{decode, is_default};
use crate::{ExecutorId, Failure, Invalid, Json, Label, Span, TaskId, limits};

/// The name of the record at which a function that has `cleanup` learns that it is cancelled.
pub const CANCELLED_STEP: &str = "(cancelled)";
/// The name of a library's own note ends with this.
pub const HIDDEN: &str = "(hidden)";

/// What a step gives when the function comes to it again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecordedStep {
    pub name: Label,
    #[serde(default)]
    pub result: Json,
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
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
    /// It is the outcome of the wait of this name, which is thereby closed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_wait: bool,
    /// The number of the message that this wait has taken.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<u64>,
    /// How many `write_waits` the attempt has sent before it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub wait_reports: u32,
    /// The id of the last entry that the task has emitted. If the manager lacks that, this report has overtaken it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub output: u64,
}

/// The records by whose errors a call has failed.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Forget {
    /// These run again in the next try.
    pub steps: Vec<Label>,
    /// These begin again if a user retries the task.
    pub waits: Vec<Label>,
}

/// Whether retries count anew from this record. From a failure they cannot, or the task would never end.
pub fn is_progress(name: &str, error: Option<&Failure>) -> bool {
    error.is_none() && !name.ends_with(HIDDEN)
}

/// Refuses a step that would take its run past a limit. `count` and `bytes` are those of the steps and results so far.
/// The outcome of a wait can hold many results, and so has no limit of its own.
pub fn check_step(name: &str, result: &Json, is_wait: bool, count: u32, bytes: usize) -> Result<(), Failure> {
    let refuse = |kind, error: Invalid| Failure::new(kind, format!("the step `{name}`: {error}")).permanent();
    if count >= limits::STEPS {
        let error = Invalid::new(format!("a run cannot have more than the limit of {} steps", limits::STEPS));
        return Err(refuse(Failure::INVALID_STEP, error));
    }
    let checked = if is_wait { Ok(()) } else { result.check("its result", limits::RESULT_BYTES) }.and_then(|()| {
        match bytes + result.text().len() > limits::ALL_RESULTS_BYTES {
            true => Err(Invalid::too_large("the sum of the task's results", limits::ALL_RESULTS_BYTES)),
            false => Ok(()),
        }
    });
    checked.map_err(|error| refuse(Failure::RESULT_TOO_LARGE, error))
}
