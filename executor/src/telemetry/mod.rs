//! What the executor tells operators: metrics and spans.

pub mod metrics;
pub mod spans;

use baton_shared::Failure;

/// How a stage ended.
#[derive(Clone, Copy)]
pub enum StageOutcome<'a> {
    Finished,
    Failed(&'a Failure),
    Stopped,
    /// Its function has come to a wait.
    Waiting,
    /// No worker process came free for it, or its process ended through no fault of its own.
    HandedBack,
}

impl StageOutcome<'_> {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Finished => "finished",
            Self::Failed(failure) if failure.kind == Failure::TIMEOUT => "timeout",
            Self::Failed(_) => "failed",
            Self::Stopped => "stopped",
            Self::Waiting => "waiting",
            Self::HandedBack => "handed_back",
        }
    }
}
