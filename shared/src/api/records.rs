//! What is kept of how tasks have run: logs, the runs of cron tasks, and counts over time.

use std::{ops::AddAssign, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use utoipa::ToSchema;

use crate::{Failure, Invalid, Label, Status, TaskId, Timestamp, json, task::keyword};

keyword!(
    LogLevel { Debug = "debug", #[default] Info = "info", Warning = "warning", Error = "error" }
);

/// One thing that a handler has logged.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LogEntry {
    /// By its executor's clock.
    pub at: Timestamp,
    pub level: LogLevel,
    pub stage: u32,
    pub attempt: u32,
    pub message: String,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Logs {
    /// Oldest first.
    pub logs: Vec<LogEntry>,
    /// The `cursor` that gives only what is logged after these.
    pub next: String,
}

/// One run of a task, from when it was due until it ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Run {
    pub job_id: Label,
    pub status: Status,
    /// Null if it never began.
    pub started_at: Option<Timestamp>,
    pub finished_at: Timestamp,
    /// That of the stage that failed, or else of the first.
    pub method: Option<Label>,
    pub error: Option<Failure>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Runs {
    /// Newest first.
    pub runs: Vec<Run>,
}

/// A task in a graph of dependencies.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct GraphNode {
    #[serde(deserialize_with = "TaskId::stored")]
    pub id: TaskId,
    /// Null if it does not exist, or is of an application that the token is not for.
    pub status: Option<Status>,
    pub method: Option<Label>,
    pub error_type: Option<String>,
    /// Only those that are in the graph.
    #[serde(deserialize_with = "TaskId::all_stored")]
    pub depends_on: Vec<TaskId>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Graph {
    /// Each comes after all that it depends on.
    pub nodes: Vec<GraphNode>,
    /// There are more. Those that have not finished are taken first.
    pub is_cut: bool,
}

keyword!(
    /// How far back a chart goes.
    Range { #[default] Hour = "hour", Day = "day", Week = "week" }
);

impl Range {
    pub const ALL: [Self; 3] = [Self::Hour, Self::Day, Self::Week];

    /// The time that one of its points covers, and how many it has.
    pub fn periods(self) -> (Duration, u32) {
        let (minutes, count) = match self {
            Self::Hour => (1, 60),
            Self::Day => (15, 96),
            Self::Week => (120, 84),
        };
        (Duration::from_secs(60 * minutes), count)
    }

    /// The start of its first point.
    pub fn start(self, now: Timestamp) -> Timestamp {
        self.point(now, self.periods().1 - 1)
    }

    /// The start of the point that holds `now`, or of the one so many before it.
    pub fn point(self, now: Timestamp, back: u32) -> Timestamp {
        let period = self.periods().0.as_millis() as i64;
        Timestamp::from_millis((now.millis() / period - i64::from(back)) * period)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Counts {
    pub finished: u64,
    /// Tries that failed, whether or not they were retried.
    pub failed: u64,
    /// Attempts that began, and the sum of the times that they had been due.
    pub started: u64,
    pub waited_ms: u64,
    /// Attempts that ended, and the sum of the times that they had run.
    pub ended: u64,
    pub ran_ms: u64,
}

impl Counts {
    pub fn mean_wait(&self) -> Option<Duration> {
        self.waited_ms.checked_div(self.started).map(Duration::from_millis)
    }

    pub fn mean_duration(&self) -> Option<Duration> {
        self.ran_ms.checked_div(self.ended).map(Duration::from_millis)
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        (self.finished, self.failed) = (self.finished + more.finished, self.failed + more.failed);
        (self.started, self.waited_ms) = (self.started + more.started, self.waited_ms.saturating_add(more.waited_ms));
        (self.ended, self.ran_ms) = (self.ended + more.ended, self.ran_ms.saturating_add(more.ran_ms));
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Point {
    /// The start of its period.
    pub at: Timestamp,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MethodCounts {
    pub app_name: String,
    pub method: String,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Activity {
    /// The seconds that each point covers.
    pub period: u64,
    /// Oldest first. A period in which nothing happened has none.
    pub points: Vec<Point>,
    /// The totals of the busiest thousand.
    pub methods: Vec<MethodCounts>,
}
