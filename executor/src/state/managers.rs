//! The managers that send tasks here, and what the executor keeps for each.

use std::sync::{Arc, Mutex};

use baton_shared::{Json, lock, streams::Streams, wire::StreamName};
use tokio::{sync::watch, task::JoinSet};

use super::{reporter::Reporter, running::RunningAttempts};

/// Each manager costs a connection, and any entry can name a new one.
const MOST_UNLISTED: usize = 16;

/// What the executor keeps for one manager.
pub struct Manager {
    pub reporter: Arc<Reporter>,
    pub running: RunningAttempts,
    /// The last `sync` that it asked for.
    pub round: watch::Sender<u64>,
    /// It has asked the executor to take no more tasks.
    pub is_draining: watch::Sender<bool>,
    /// What the workers' code defines, as pings to this manager give it.
    pub definitions: Option<Json>,
}

impl Manager {
    pub(super) fn new(reporter: Reporter, definitions: Option<Json>) -> Arc<Self> {
        Arc::new(Self {
            reporter: Arc::new(reporter),
            running: RunningAttempts::default(),
            round: watch::Sender::new(0),
            is_draining: watch::Sender::new(false),
            definitions,
        })
    }
}

pub struct Managers {
    streams: Streams,
    /// Those of `manager_namespace`.
    pub listed: Vec<Arc<Manager>>,
    /// Others that have sent tasks. They get reports, but no pings.
    unlisted: Mutex<Vec<Arc<Manager>>>,
    /// For each, the Tokio task that writes its reports to Redis.
    writers: Mutex<JoinSet<()>>,
}

impl Managers {
    pub(super) fn new(listed: Vec<Arc<Manager>>, streams: Streams) -> Self {
        Self { streams, listed, unlisted: Mutex::default(), writers: Mutex::default() }
    }

    pub fn is_draining(&self) -> bool {
        self.listed.iter().any(|manager| *manager.is_draining.borrow())
    }

    /// Waits until no manager is draining the executor.
    pub async fn resumed(&self) {
        while let Some(manager) = self.listed.iter().find(|manager| *manager.is_draining.borrow()) {
            drop(manager.is_draining.subscribe().wait_for(|is_draining| !is_draining).await);
        }
    }

    pub fn find_listed(&self, stream: &str) -> Option<Arc<Manager>> {
        self.listed.iter().find(|manager| *manager.reporter.stream == *stream).cloned()
    }

    /// Adds the manager if it is new and there is room.
    pub fn find_or_add_unlisted(&self, stream: &StreamName) -> Option<Arc<Manager>> {
        let mut unlisted = lock(&self.unlisted);
        let known = unlisted.iter().find(|manager| manager.reporter.stream == *stream).cloned();
        if known.is_some() || unlisted.len() >= MOST_UNLISTED {
            return known;
        }
        let manager = Manager::new(Reporter::new(stream.clone(), None), None);
        self.start_writer(&manager);
        unlisted.push(manager.clone());
        Some(manager)
    }

    pub fn all(&self) -> Vec<Arc<Manager>> {
        self.listed.iter().chain(lock(&self.unlisted).iter()).cloned().collect()
    }

    pub fn start_writer(&self, manager: &Manager) {
        lock(&self.writers).spawn(manager.reporter.clone().write(self.streams.link()));
    }

    pub async fn stop_writers(&self) {
        let mut writers = std::mem::take(&mut *lock(&self.writers));
        writers.shutdown().await;
    }
}
