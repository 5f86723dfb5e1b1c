//! The `baton` command: runs task files, and operates a manager.

mod commands;
mod embedded;
mod endless;
mod exit;
mod progress;
mod reload;
mod remote;
mod show;
mod target;
mod task_file;
mod watch;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    commands::Cli::parse().execute().await.unwrap_or_else(|error| exit::report(&error)).into()
}
