//! What the scheduler needs of the config.

use baton_shared::{
    AppName,
    config::ManagerSettings,
    wire::{self, StreamName},
};

use crate::lifecycle::Retention;

#[derive(Debug, Clone)]
pub struct Settings {
    pub name: AppName,
    pub env: AppName,
    /// The stream on which it hears executors.
    pub reply_to: StreamName,
    pub manager: ManagerSettings,
    /// One executor, in this process, serves every application.
    pub embedded: bool,
    /// The keys of the webhooks that are owed each notification.
    pub webhooks: Vec<String>,
    /// About how much each step of a cycle may load, and how much it may write.
    pub step_bytes: usize,
}

impl Settings {
    pub const STEP_BYTES: usize = 8 << 20;

    /// The application whose executors run `app`'s tasks. That is `app` itself, unless the executor is embedded.
    pub fn executor_app<'a>(&'a self, app: &'a AppName) -> &'a AppName {
        if self.embedded { &self.name } else { app }
    }

    pub fn retention(&self) -> Retention {
        Retention { usual: self.manager.retention, of_failure: self.manager.failure_retention }
    }

    /// The stream that `app`'s tasks are sent on.
    pub fn stream_of(&self, app: &AppName) -> StreamName {
        wire::stream_name(&self.env, self.executor_app(app), &self.manager.executor_topic)
    }
}
