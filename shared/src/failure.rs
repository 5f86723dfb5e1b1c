use std::{fmt, time::Duration};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Json, Span, limits};

/// Why a stage or a task failed. Any `std::error::Error` converts to it, so a handler can use `?`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Failure {
    #[serde(rename = "type", default = "general")]
    pub kind: String,
    #[serde(default)]
    pub message: String,
    #[serde(default)]
    pub stage: Option<u32>,
    #[serde(default)]
    pub details: Option<Json>,
    /// No retry will help.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub permanent: bool,
    /// Replaces the task's own delay before the next retry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after: Option<Span>,
}

fn general() -> String {
    Failure::ERROR.to_owned()
}

impl Failure {
    /// The type of a handler's error that names no other.
    pub const ERROR: &str = "error";
    pub const TIMEOUT: &str = "timeout";
    pub const CANCELLED: &str = "cancelled";
    /// It had not begun by the time that `expires` gives.
    pub const EXPIRED: &str = "expired";
    pub const EXECUTOR_LOST: &str = "executor_lost";
    pub const METHOD_NOT_FOUND: &str = "method_not_found";
    pub const INVALID_PARAMS: &str = "invalid_params";
    pub const INVALID_TASK: &str = "invalid_task";
    /// A step or a wait cannot be recorded, for another reason than its size.
    pub const INVALID_STEP: &str = "invalid_step";
    /// A message does not fit the type that its function asked for.
    pub const INVALID_MESSAGE: &str = "invalid_message";
    /// A handler's result cannot be used, as when that of a batch has the wrong length.
    pub const INVALID_RESULT: &str = "invalid_result";
    /// An entry, a state or a whole stream is past its limit.
    pub const OUTPUT_TOO_LARGE: &str = "output_too_large";
    pub const TEMPLATE: &str = "template";
    pub const RESULT_TOO_LARGE: &str = "result_too_large";
    pub const PANIC: &str = "panic";
    pub const DEPENDENCY_FAILED: &str = "dependency_failed";
    pub const SUBTASK_FAILED: &str = "subtask_failed";
    /// The stage's worker process crashed or broke the protocol.
    pub const WORKER_LOST: &str = "worker_lost";
    /// A task that was inserted by SQL has the `unique_key` of another, whose id is in the details.
    pub const DUPLICATE: &str = "duplicate";

    pub fn new(kind: impl Into<String>, message: impl fmt::Display) -> Self {
        let (kind, message) = (kind.into(), message.to_string());
        Self { kind, message, stage: None, details: None, permanent: false, retry_after: None }
    }

    #[must_use]
    pub fn permanent(self) -> Self {
        Self { permanent: true, ..self }
    }

    #[must_use]
    pub fn retry_after(self, delay: Duration) -> Self {
        Self { retry_after: Some(delay.into()), ..self }
    }

    #[must_use]
    pub fn details(self, details: impl Serialize) -> Self {
        Self { details: Json::encode(&details).ok(), ..self }
    }

    /// 130 where the task was stopped from outside, and 1 where it failed by itself.
    pub fn exit_code(&self) -> i32 {
        match self.kind.as_str() {
            Self::TIMEOUT
            | Self::CANCELLED
            | Self::EXPIRED
            | Self::EXECUTOR_LOST
            | Self::DEPENDENCY_FAILED
            | Self::DUPLICATE => 130,
            _ => 1,
        }
    }

    /// Cuts it to a size that is cheap to store with every later write of its task.
    #[must_use]
    pub fn bounded(mut self) -> Self {
        self.kind.truncate(self.kind.floor_char_boundary(limits::NAME_BYTES));
        if self.message.len() > limits::MESSAGE_BYTES {
            self.message = crate::text::cut_in_middle(&self.message, limits::MESSAGE_BYTES).into_owned();
        }
        if self.details.as_ref().is_some_and(|details| details.check("", limits::MIB).is_err()) {
            self.details = Some(Json::string("left out: larger than 1 MiB or deeper than 64 levels"));
        }
        self
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.kind, self.message)
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Self::new(Self::ERROR, causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
    }
}
