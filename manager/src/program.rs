//! The manager as a program, under either of its names.

use std::process::ExitCode;

use baton_shared::{
    config::Role,
    daemon::{self, OptionalConfig, Shutdown},
    streams::Streams,
};

use crate::Manager;

/// Keeps Baton's tasks in SQL, sends due ones to executors, and serves the API and the dashboard.
#[derive(clap::Parser)]
#[command(
    name = "baton-manager",
    version,
    after_help = "Examples:
  BATON_REDIS_URL=redis://127.0.0.1 BATON_DATABASE_URL=postgres://localhost/baton baton-manager
  baton-manager --config manager.yaml --set retention=30d"
)]
pub struct Flags {
    #[command(flatten)]
    pub daemon: OptionalConfig,
}

pub async fn main(flags: OptionalConfig) -> ExitCode {
    daemon::exit_code(run(flags).await)
}

async fn run(flags: OptionalConfig) -> anyhow::Result<()> {
    let shutdown = Shutdown::on_signals()?;
    daemon::init_logs(flags.log_format, "info");
    let config = flags.load(Role::Manager)?;
    let streams = Streams::redis(&config.redis)?;
    streams.check_setup(&config.env).await?;
    let manager = Manager::new(config).start(streams, shutdown.clone()).await?;
    // Whatever is not committed is read again by the next manager, so a second signal need wait for nothing.
    shutdown.hurry.run_until_cancelled(manager.wait()).await.unwrap_or(Ok(()))
}
