//! Durable functions. `log` and `waits` hold the steps and waits of one call, whatever its language, and decide what
//! becomes of the call. `driver`, `replay`, `names` and `blame` are the Rust library's part, as `docs/reference/replay.md` describes it.

mod blame;
mod driver;
mod inbox;
mod log;
mod names;
mod replay;
mod test_steps;
mod waits;

use baton_shared::Failure;
pub use driver::{drive, outside_handler};
pub use inbox::Inbox;
pub use log::{Activity, NewStep, Notice, Report, StepLog, Suspension};
pub use names::{Names, label};
pub use replay::{Ask, Replay, Turn};
pub use test_steps::TestSteps;

pub const OLD_MANAGER: &str = "the manager is too old for steps and waits; upgrade it first";

pub fn cancelled() -> Failure {
    Failure::new(Failure::CANCELLED, "the stage was stopped")
}

pub fn invalid_step(cause: impl std::fmt::Display) -> Failure {
    Failure::new(Failure::INVALID_STEP, cause).permanent()
}
