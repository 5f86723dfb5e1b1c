//! The stock executor as a program, under either of its names: the built-in methods, and those of its config.

use std::process::ExitCode;

use baton_shared::daemon::{self, DaemonArgs};

use crate::Executor;

/// Runs the stages of an application's tasks, which it reads from Redis.
#[derive(clap::Parser)]
#[command(name = "baton-executor", version)]
pub struct Flags {
    #[command(flatten)]
    pub daemon: DaemonArgs,
}

pub async fn main(flags: DaemonArgs) -> ExitCode {
    daemon::exit_code(async { Executor::from_flags(&flags)?.run().await }.await)
}
