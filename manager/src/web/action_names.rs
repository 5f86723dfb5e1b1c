//! The names that buttons give their actions.

use baton_shared::{Invalid, Status};

use crate::lifecycle::control::Command;

/// A command, what it has done, and the statuses that it can change.
pub type Action = (Command, &'static str, fn(Status) -> bool);

pub fn read_action(name: &str) -> Result<Action, Invalid> {
    Ok(match name {
        "retry" => (Command::Retry, "Retried", |status| matches!(status, Status::Failed | Status::Cancelled)),
        "cancel" => (Command::Cancel, "Cancelled", |status| !matches!(status, Status::Finished | Status::Cancelled)),
        "pause" => (Command::Pause, "Paused", |_| true),
        "resume" => (Command::Resume, "Resumed", |_| true),
        "reset" => (Command::Reset, "Reset", |_| true),
        _ => return Err(Invalid::unknown("action", name, &["retry", "cancel", "pause", "resume", "reset"])),
    })
}
