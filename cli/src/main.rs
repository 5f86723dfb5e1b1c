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

use std::{env, path::PathBuf, process::ExitCode};

use baton_executor::program as executor;
use baton_manager::{allocator::Allocator, program as manager};
use clap::Parser;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

#[tokio::main]
async fn main() -> ExitCode {
    // A link by either of these names, as in the image, is that program.
    let started_as = PathBuf::from(env::args_os().next().unwrap_or_default());
    match started_as.file_name().and_then(|name| name.to_str()) {
        Some("baton-manager") => manager::main(manager::Flags::parse().daemon).await,
        Some("baton-executor") => executor::main(executor::Flags::parse().daemon).await,
        _ => commands::Cli::parse().execute().await,
    }
}
