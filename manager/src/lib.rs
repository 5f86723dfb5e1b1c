//! Baton's manager: it keeps every task in SQL, sends due ones to executors, and serves the HTTP API.
//!
//! [`Manager`] is the whole public interface. `docs/explanation/architecture.md` explains the rest.

#[doc(hidden)]
pub mod allocator;
mod api;
mod doctor;
mod lifecycle;
mod metrics;
#[doc(hidden)]
pub mod program;
mod runtime;
mod scheduler;
#[cfg(test)]
mod simulation;
mod store;
mod web;

use std::net::SocketAddr;

use anyhow::Context;
use baton_shared::{
    config::{Config, Scope},
    daemon::Shutdown,
    streams::{Consumer, Streams},
};
use tokio::task::JoinHandle;

pub use crate::{doctor::Audit, store::Warning as DatabaseWarning};
use crate::{
    runtime::{Alert, Node, Source, Webhook},
    scheduler::Settings,
    store::{Database, StoreError},
};

/// A manager that has not started yet.
#[derive(Debug)]
pub struct Manager {
    config: Config,
    embedded: bool,
}

/// A manager that has started. It runs until its `Shutdown` is told to stop.
#[derive(Debug)]
pub struct Running {
    address: Option<SocketAddr>,
    task: JoinHandle<anyhow::Result<()>>,
}

impl Manager {
    pub fn new(config: Config) -> Self {
        Self { config, embedded: false }
    }

    /// Sends every application's tasks to the one executor in this process.
    #[must_use]
    pub fn embedded(self) -> Self {
        Self { embedded: true, ..self }
    }

    /// Fails for a config that [`start`](Self::start) would refuse.
    pub async fn check_config(&self) -> anyhow::Result<()> {
        self.config.for_manager()?;
        Webhook::all(&self.config)?;
        api::addresses(&self.config.http).await.map(drop)
    }

    /// Changes nothing. Gives the database's name for messages, and how many migrations a start would apply.
    pub async fn check_database(&self) -> anyhow::Result<(String, usize)> {
        let database = Database::new(&self.config.database)?;
        let pending = database.check(&self.config.name, &self.config.env).await?;
        Ok((database.name, pending))
    }

    /// Compares the stored counts with the rows, and with `mend` has the running manager correct them. It reads every task.
    pub async fn audit(&self, mend: bool) -> anyhow::Result<Audit> {
        doctor::audit(&Database::new(&self.config.database)?, mend).await
    }

    /// Changes nothing. Gives what a start would warn of.
    pub async fn database_warnings(&self) -> anyhow::Result<Vec<DatabaseWarning>> {
        Ok(Database::new(&self.config.database)?.warnings().await?)
    }

    /// Returns once the API is listening. Servers that are not up yet are waited for in the background.
    pub async fn start(self, streams: Streams, shutdown: Shutdown) -> anyhow::Result<Running> {
        let config = &self.config;
        // Each waiting request holds a connection.
        baton_system::open_files::raise_limit();
        let (manager, listeners) = config.for_manager()?;
        let sources = listeners.iter().map(|listener| Source {
            consumer: Consumer {
                stream: config.stream(&listener.topic),
                group: config.group_of(listener).into(),
                name: baton_shared::wire::LEADER.into(),
            },
            batch: listener.max_batch_size(),
            parallel_batches: listener.max_parallel_batches.map_or(16, |count| count.get() as usize),
            only_creates: listener.scope == Scope::User,
        });
        let sources: Vec<_> = sources.collect();
        let webhooks = Webhook::all(config)?;
        let settings = Settings {
            name: config.name.clone(),
            env: config.env.clone(),
            reply_to: sources[0].consumer.stream.clone(),
            manager: manager.clone(),
            embedded: self.embedded,
            webhooks: webhooks.iter().map(|webhook| webhook.key.clone()).collect(),
            step_bytes: Settings::STEP_BYTES,
        };
        let monitor = manager.monitor_topic.as_ref().map(|topic| config.stream(topic));
        let database = Database::new(&config.database)?;
        let server = api::Server::bind(&config.http).await?;
        let alerts = Alert::all(config, server.as_ref().map(api::Server::site));
        let (node, calls) = Node::new(settings, sources, (monitor, webhooks, alerts), (database, streams), shutdown);
        // A file is there or it is not, so its faults are reported before anything is served.
        if node.database.is_sqlite()
            && let Err(refusal @ StoreError::Refused(_)) = node.migrate().await
        {
            return Err(refusal.into());
        }
        tracing::info!(name = %config.name, env = %config.env, database = %node.database.name, "the manager has started");

        let address = server.as_ref().map(|server| server.address);
        let task = tokio::spawn(async move {
            let serving =
                server.map(|server| tokio::spawn(server.serve(node.clone(), web::router, web::with_problems_as_pages)));
            let outcome = tokio::spawn(runtime::run(node.clone(), calls)).await;
            node.shutdown.stop.cancel();
            if let Some(serving) = serving {
                serving.await?;
            }
            let _ = tokio::time::timeout(std::time::Duration::from_secs(2), node.database.close()).await;
            Ok(outcome.context("the manager's loop has failed")??)
        });
        Ok(Running { address, task })
    }
}

impl Running {
    /// Where the API listens, unless it is off.
    pub fn address(&self) -> Option<SocketAddr> {
        self.address
    }

    /// Waits until it has stopped.
    pub async fn wait(self) -> anyhow::Result<()> {
        self.task.await?
    }
}
