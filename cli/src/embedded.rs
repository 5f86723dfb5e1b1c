//! A manager and an executor in this process, on SQLite and in-process streams.

use std::{
    fs::{self, File, TryLockError},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    pin::pin,
};

use anyhow::{Context, Result, bail};
use baton_client::Client;
use baton_executor::Executor;
use baton_manager::Manager;
use baton_shared::{
    AppName,
    config::{Config, Count, ExecutorSettings, Listen, ManagerSettings, Secret, Workers},
    daemon::Shutdown,
    document::TaskFile,
    streams::Streams,
};

use crate::show;

/// The most tasks at once, where no flag says.
pub const CONCURRENCY: u32 = 32;

/// A directory with a database in it, which no other `baton` uses while this lives.
pub struct DataDir {
    database: PathBuf,
    _lock: File,
}

impl DataDir {
    /// An embedded manager takes over all running tasks at its start, so two on one database would repeat stages.
    pub fn open(path: &Path) -> Result<Self> {
        let cannot = || format!("cannot keep data in {}", path.display());
        fs::create_dir_all(path).with_context(cannot)?;
        let lock = File::create(path.join("baton.db-lock")).with_context(cannot)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { database: path.canonicalize().with_context(cannot)?.join("baton.db"), _lock: lock }),
            Err(TryLockError::Error(error)) => Err(error).with_context(cannot),
            Err(TryLockError::WouldBlock) => bail!(
                "another baton is using {}; stop it, or give this one another directory with --data",
                path.join("baton.db").display()
            ),
        }
    }

    pub fn database(&self) -> &Path {
        &self.database
    }

    fn url(&self) -> Result<Secret> {
        let path = self.database.to_str().with_context(|| format!("{} is not UTF-8", self.database.display()))?;
        Ok(Secret::new(format!("sqlite://{path}")))
    }
}

/// An executor with the methods and workers of `file`, and a manager.
pub fn config(
    file: &TaskFile,
    concurrency: u32,
    data: &DataDir,
    listen: Listen,
    token: Option<String>,
) -> Result<Config> {
    let mut executor = ExecutorSettings::default();
    executor.methods = file.methods.clone();
    executor.workers = Workers(file.workers.clone());
    executor.concurrency = Some(Count::new(concurrency));
    let mut config = Config::new(AppName::unchecked(Config::DEFAULT_NAME));
    config.database.url = data.url()?;
    config.http.listen = listen;
    config.http.token = token.map(Secret::new);
    config.manager = Some(ManagerSettings::default());
    config.executor = Some(executor);
    Ok(config)
}

/// What a signal does to the stages that are running.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnSignal {
    /// They may end first, until a second signal.
    LetStagesEnd,
    StopStages,
}

/// Runs the executor just as the config has it.
pub async fn run_executor(config: Config, _: &Client, streams: Streams, shutdown: Shutdown) -> Result<()> {
    Executor::new(config).run_on(streams, shutdown).await
}

/// Serves until `work` ends, or until SIGINT or SIGTERM, which gives `None`.
pub async fn serve<T>(
    config: Config,
    signals: &Shutdown,
    on_signal: OnSignal,
    executor: impl AsyncFnOnce(Config, &Client, Streams, Shutdown) -> Result<()>,
    work: impl AsyncFnOnce(&Client) -> Result<T>,
) -> Result<Option<T>> {
    let streams = Streams::in_process();
    let (manager_shutdown, executor_shutdown) = (Shutdown::default(), Shutdown::default());
    let starting = Manager::new(config.clone()).embedded().start(streams.clone(), manager_shutdown.clone());
    let Some(manager) = signals.stop.run_until_cancelled(starting).await.transpose()? else { return Ok(None) };
    let mut client = Client::new(&url(manager.address().context("the manager serves no API")?))?;
    if let Some(token) = &config.http.token {
        client = client.with_token(token.expose())?;
    }

    // The executor stops first, so that the manager is there to commit its last reports.
    let executor = async {
        let _then = manager_shutdown.stop.drop_guard_ref();
        executor(config, &client, streams, executor_shutdown.clone()).await
    };
    let mut services = pin!(async { tokio::try_join!(executor, manager.wait()) });
    let outcome = tokio::select! {
        ended = &mut services => return ended.and_then(|_| bail!("the manager stopped unexpectedly")),
        () = signals.stop.cancelled() => Ok(None),
        outcome = work(&client) => outcome.map(Some),
    };

    executor_shutdown.stop.cancel();
    let hurry = async {
        if matches!(outcome, Ok(None)) && on_signal == OnSignal::LetStagesEnd {
            show::note("Stopping once the running stages end; press Ctrl-C again to stop them now.");
            signals.hurry.cancelled().await;
        }
        executor_shutdown.hurry.cancel();
        std::future::pending().await
    };
    let stopped = tokio::select! {
        stopped = services => stopped,
        never = hurry => never,
    };
    outcome.and_then(|outcome| stopped.map(|_| outcome))
}

/// Where this machine reaches a server that listens at `address`.
fn url(mut address: SocketAddr) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    format!("http://{address}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_on_every_address_is_reached_by_loopback() {
        let urls = ["0.0.0.0:1", "[::]:1", "127.0.0.2:1"].map(|address| url(address.parse().unwrap()));
        assert_eq!(urls, ["http://127.0.0.1:1", "http://[::1]:1", "http://127.0.0.2:1"]);
    }
}
