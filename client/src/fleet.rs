//! The routes about the manager and its executors.

use baton_shared::api::{Activity, Executor, Executors, Range, Stats};
use reqwest::Method;

use crate::{Client, Result};

impl Client {
    /// The live executors.
    pub async fn executors(&self) -> Result<Vec<Executor>> {
        self.call(Method::GET, &["v1", "executors"]).read().await.map(|reply: Executors| reply.executors)
    }

    /// Has an executor finish what it has and take no more.
    pub async fn drain_executor(&self, id: &str) -> Result<Executor> {
        self.call(Method::POST, &["v1", "executors", id, "drain"]).read().await
    }

    /// Lets a drained executor take tasks again.
    pub async fn resume_executor(&self, id: &str) -> Result<Executor> {
        self.call(Method::POST, &["v1", "executors", id, "resume"]).read().await
    }

    /// Throughput, failures, wait and duration over time, and the totals of each method.
    pub async fn activity(&self, range: Range, app_name: Option<&str>, method: Option<&str>) -> Result<Activity> {
        let call = self.call(Method::GET, &["v1", "activity"]).query("range", Some(range.as_str()));
        call.query("app_name", app_name).query("method", method).read().await
    }

    pub async fn stats(&self) -> Result<Stats> {
        self.call(Method::GET, &["v1", "stats"]).read().await
    }

    /// Succeeds if the manager's process is up.
    pub async fn healthy(&self) -> Result<()> {
        self.call(Method::GET, &["healthz"]).send().await
    }

    /// Succeeds if the manager can store tasks.
    pub async fn ready(&self) -> Result<()> {
        self.call(Method::GET, &["readyz"]).send().await
    }
}
