//! Types, and applications.

use std::collections::BTreeMap;

use baton_shared::{
    TaskSpec,
    api::{AppLimits, AppSettings, Demand, ReplayPage, Types},
};
use reqwest::Method;

use crate::{Client, Result};

impl Client {
    /// Every type's defaults, by name.
    pub async fn types(&self) -> Result<BTreeMap<String, TaskSpec>> {
        self.call(Method::GET, &["v1", "types"]).read().await.map(|reply: Types| reply.types)
    }

    pub async fn get_type(&self, name: &str) -> Result<TaskSpec> {
        self.call(Method::GET, &["v1", "types", name]).read().await
    }

    /// Creates or replaces a type. Tasks that exist are not changed.
    pub async fn put_type(&self, name: &str, defaults: &TaskSpec) -> Result<TaskSpec> {
        self.call(Method::PUT, &["v1", "types", name]).body(defaults).read().await
    }

    /// Removes a type that no task has.
    pub async fn delete_type(&self, name: &str) -> Result<()> {
        self.call(Method::DELETE, &["v1", "types", name]).send().await
    }

    pub async fn limits(&self, app: &str) -> Result<AppLimits> {
        self.app_settings(app).await.map(|settings| settings.limits())
    }

    /// Its limits, and that of its groups.
    pub async fn app_settings(&self, app: &str) -> Result<AppSettings> {
        self.call(Method::GET, &["v1", "apps", app]).read().await
    }

    /// Replaces them all.
    pub async fn set_app_settings(&self, app: &str, settings: &AppSettings) -> Result<AppSettings> {
        self.call(Method::PUT, &["v1", "apps", app]).body(settings).read().await
    }

    /// Replaces all of an application's limits, and removes that of its groups.
    pub async fn set_limits(&self, app: &str, limits: &AppLimits) -> Result<AppLimits> {
        self.call(Method::PUT, &["v1", "apps", app]).body(limits).read().await
    }

    /// How many of its tasks are running, or would start if there were a slot.
    pub async fn demand(&self, app: &str) -> Result<u64> {
        self.call(Method::GET, &["v1", "apps", app, "demand"]).read().await.map(|reply: Demand| reply.tasks)
    }

    /// One page of its unfinished tasks, as `baton check` replays them.
    pub async fn replays(&self, app: &str, cursor: Option<&str>) -> Result<ReplayPage> {
        self.call(Method::GET, &["v1", "apps", app, "replays"])
            .query("limit", Some(500))
            .query("cursor", cursor)
            .read()
            .await
    }
}
