//! The routes about the manager and its executors.

use baton_shared::api::{Executor, Executors, Stats};
use reqwest::Method;

use crate::{Client, Result};

impl Client {
    /// The live executors.
    pub async fn executors(&self) -> Result<Vec<Executor>> {
        self.call(Method::GET, &["v1", "executors"]).read().await.map(|reply: Executors| reply.executors)
    }

    pub async fn stats(&self) -> Result<Stats> {
        self.call(Method::GET, &["v1", "stats"]).read().await
    }

    /// Succeeds if the manager's process is up.
    pub async fn healthy(&self) -> Result<()> {
        self.call(Method::GET, &["healthz"]).send().await
    }

    /// Succeeds if the manager can do its work.
    pub async fn ready(&self) -> Result<()> {
        self.call(Method::GET, &["readyz"]).send().await
    }
}
