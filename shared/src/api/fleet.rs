use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{AppName, ExecutorId, Label, Span, Status, TaskSpec, Timestamp};

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Executor {
    pub id: ExecutorId,
    pub app_name: AppName,
    pub slots: u32,
    /// Tasks of this manager that it is running.
    pub running: u32,
    pub methods: Vec<Label>,
    pub version: Label,
    pub group: Option<Label>,
    pub ping_interval: Span,
    pub ping_age: Span,
    pub joined_at: Timestamp,
    /// It finishes what it has, and takes no more.
    #[serde(default)]
    pub draining: bool,
    /// The name of its machine.
    #[serde(default)]
    pub host: Option<Label>,
    /// It takes its share of tasks, and changes no schedule, option or subscription.
    #[serde(default)]
    pub canary: bool,
}

/// What an autoscaler goes by.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Demand {
    /// Those that are running, and those that would start if there were a slot.
    pub tasks: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Executors {
    pub executors: Vec<Executor>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Stats {
    pub tasks: BTreeMap<Status, u64>,
    /// By name; tasks that are not yet routed are under the empty name, and jobs under `board:NAME`.
    pub apps: BTreeMap<String, AppStats>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct AppStats {
    pub tasks: BTreeMap<Status, u64>,
    pub executors: u32,
    pub slots: u32,
    /// Tasks that are due and have not begun.
    pub backlog: u64,
    /// When the oldest of those became due.
    pub oldest_due: Option<Timestamp>,
    /// Those that are due too, but wait for a concurrency key or a rate key. More executors would not start them.
    #[serde(default)]
    pub held_by_keys: u64,
    pub limits: AppLimits,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group_concurrency: Option<u32>,
    /// What is wrong with how its executors are set up.
    pub warning: Option<String>,
}

/// Limits on an application, across all its executors.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AppLimits {
    pub paused: bool,
    pub max_concurrency: Option<u32>,
    pub rate_limit: Option<RateLimit>,
}

/// All that can be set for an application at run time: its [`AppLimits`], and a limit for each of its groups.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AppSettings {
    pub paused: bool,
    pub max_concurrency: Option<u32>,
    pub rate_limit: Option<RateLimit>,
    /// The most tasks of any one group that run at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group_concurrency: Option<u32>,
}

impl AppSettings {
    pub fn new(AppLimits { paused, max_concurrency, rate_limit }: AppLimits, group_concurrency: Option<u32>) -> Self {
        Self { paused, max_concurrency, rate_limit, group_concurrency }
    }

    pub fn limits(&self) -> AppLimits {
        AppLimits { paused: self.paused, max_concurrency: self.max_concurrency, rate_limit: self.rate_limit }
    }
}

impl AppStats {
    pub fn settings(&self) -> AppSettings {
        AppSettings::new(self.limits.clone(), self.group_concurrency)
    }
}

/// At most `count` tasks start in any period of `per`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RateLimit {
    pub count: u32,
    pub per: Span,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Types {
    pub types: BTreeMap<String, TaskSpec>,
}
