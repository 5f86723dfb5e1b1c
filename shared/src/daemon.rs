//! What the manager's and the executor's processes share: flags, logs and signals.

use std::{io::IsTerminal, path::PathBuf, process::ExitCode};

use tokio_util::sync::CancellationToken;
use tracing_subscriber::{EnvFilter, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{
    Invalid,
    config::{Config, Role},
    task_log::TaskLogLayer,
};

#[derive(Debug, Clone, clap::Args)]
#[non_exhaustive]
pub struct DaemonArgs {
    /// The YAML file that lists the services
    #[arg(long, value_name = "FILE")]
    pub config: PathBuf,
    /// Give a variable of the config a value; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = assignment)]
    pub set: Vec<(String, String)>,
    /// How to write logs, which go to standard error; RUST_LOG sets the level
    #[arg(long, value_enum, default_value_t, env = "BATON_LOG_FORMAT")]
    pub log_format: LogFormat,
}

/// The same flags, for a program that can do without a file.
#[derive(Debug, Clone, clap::Args)]
#[non_exhaustive]
pub struct OptionalConfig {
    /// A YAML file that lists the services; with none, the defaults and BATON_* variables
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Give a variable a value, such as redis_url=redis://host; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = assignment)]
    pub set: Vec<(String, String)>,
    /// How to write logs, which go to standard error; RUST_LOG sets the level
    #[arg(long, value_enum, default_value_t, env = "BATON_LOG_FORMAT")]
    pub log_format: LogFormat,
}

impl OptionalConfig {
    pub fn load(&self, role: Role) -> Result<Config, Invalid> {
        match &self.config {
            Some(path) => Config::load_for(Some(role), path, &self.set),
            None => Config::from_variables(role, &self.set),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// Reads `name=value`.
pub fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or("expected NAME=VALUE")
}

impl DaemonArgs {
    pub fn load(&self, role: Role) -> Result<Config, Invalid> {
        Config::load_for(Some(role), &self.config, &self.set)
    }
}

/// Sends logs at `level` and above to standard error, unless the application has set up its own.
pub fn init_logs(format: LogFormat, level: &str) {
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(format!("{level},sqlx=error")));
    // The driver would repeat a line of `.pgpass` that it cannot read.
    let filter = "sqlx_postgres::options::pgpass=off".parse().into_iter().fold(filter, EnvFilter::add_directive);
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    // Its report of a failed write would go to the same place, and panic there.
    let logs = logs.log_internal_errors(false);
    let _ = match format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).finish().with(TaskLogLayer).try_init(),
        LogFormat::Json => logs.json().flatten_event(true).finish().with(TaskLogLayer).try_init(),
    };
}

/// A request to stop, and a second one to stop without waiting.
#[derive(Debug, Clone, Default)]
pub struct Shutdown {
    pub stop: CancellationToken,
    pub hurry: CancellationToken,
}

impl Shutdown {
    /// Follows SIGTERM and SIGINT.
    pub fn on_signals() -> std::io::Result<Self> {
        let shutdown = Self::default();
        let Self { stop, hurry } = shutdown.clone();
        baton_system::signals::on_stop(move || if stop.is_cancelled() { hurry.cancel() } else { stop.cancel() })?;
        Ok(shutdown)
    }
}

/// How a daemon's `main` ends.
pub fn exit_code(outcome: Result<(), impl std::fmt::Display>) -> ExitCode {
    outcome.inspect_err(|error| eprintln!("error: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
