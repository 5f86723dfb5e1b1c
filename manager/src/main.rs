use std::process::ExitCode;

mod allocator;

use baton_manager::Manager;
use baton_shared::{
    config::Role,
    daemon::{self, OptionalConfig, Shutdown},
    streams::Streams,
};
use clap::Parser;

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

/// Keeps Baton's tasks in SQL, sends due ones to executors, and serves the API and the dashboard.
#[derive(Parser)]
#[command(
    name = "baton-manager",
    version,
    after_help = "Examples:
  BATON_REDIS_URL=redis://127.0.0.1 BATON_DATABASE_URL=postgres://localhost/baton baton-manager
  baton-manager --config manager.yaml --set retention=30d"
)]
struct Args {
    #[command(flatten)]
    daemon: OptionalConfig,
}

#[tokio::main]
async fn main() -> ExitCode {
    match run(Args::parse().daemon).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(args: OptionalConfig) -> anyhow::Result<()> {
    let shutdown = Shutdown::on_signals()?;
    daemon::init_logs(args.log_format, "info");
    let config = args.load(Role::Manager)?;
    let streams = Streams::redis(&config.redis)?;
    streams.check_setup(&config.env).await?;
    let manager = Manager::new(config).start(streams, shutdown.clone()).await?;
    // Whatever is not committed is read again by the next manager, so a second signal need wait for nothing.
    shutdown.hurry.run_until_cancelled(manager.wait()).await.unwrap_or(Ok(()))
}
