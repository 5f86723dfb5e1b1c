//! Finding tasks, and acting on all that are found.

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use utoipa::ToSchema;

use crate::{
    ExecutorId, Failure, Invalid, Json, Label, Span, Status, TaskId, TimeInput, Timestamp, json, task::keyword,
};

/// Which tasks are meant. A task must fit every field that is given.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TaskQuery {
    /// Any of these. On input it can also be one text, with commas.
    #[serde(deserialize_with = "statuses")]
    pub status: Vec<Status>,
    pub app_name: Option<Label>,
    pub group: Option<Label>,
    pub parent_id: Option<TaskId>,
    /// That of any stage; or with `error_type`, of the stage that failed.
    pub method: Option<Label>,
    pub error_type: Option<Label>,
    pub user_id: Option<Label>,
    #[serde(rename = "type")]
    pub kind: Option<Label>,
    pub executor_id: Option<ExecutorId>,
    /// Submitted at this time or later.
    pub after: Option<Past>,
    pub before: Option<Past>,
    /// It has an error, which it got at this time or later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed_after: Option<Past>,
    /// Text in its id, params, `kws`, `meta`, description or error, whatever the case of its ASCII letters.
    pub q: Option<Label>,
}

fn statuses<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Status>, D::Error> {
    let value = Json::deserialize(input)?;
    let read = match json::string(value.raw()) {
        Some(text) => text.split(',').map(|status| status.trim().parse()).collect(),
        None => value.decode::<Option<_>>().map(Option::unwrap_or_default),
    };
    read.map_err(D::Error::custom)
}

/// A time, or a duration such as `2h` for that long ago.
#[derive(Debug, Clone, Copy, PartialEq, ToSchema)]
#[schema(value_type = String)]
pub struct Past(Result<TimeInput, Span>);

impl Past {
    pub fn resolve(self, now: Timestamp) -> Timestamp {
        let ago = |span: Span| Timestamp::from_millis(now.millis() - span.get().as_millis() as i64);
        self.0.map_or_else(ago, |time| time.resolve(&Default::default()))
    }
}

impl std::str::FromStr for Past {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_number = text.trim().parse::<f64>().is_ok();
        text.parse().map(Ok).or_else(|error| text.parse().ok().filter(|_| !is_number).map(Err).ok_or(error)).map(Self)
    }
}

impl std::fmt::Display for Past {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Ok(time) => time.resolve(&Default::default()).fmt(f),
            Err(span) => span.fmt(f),
        }
    }
}

impl Serialize for Past {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Past {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        json::with_scalar(input, "a time", |text| text.parse().map_err(D::Error::custom))
    }
}

/// Failures that have the same application, method and error type.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ErrorGroup {
    pub app_name: String,
    pub method: String,
    pub error_type: String,
    /// Tasks that are `FAILED` now, and failed runs of cron tasks.
    pub count: u64,
    /// How many of those are runs of cron tasks.
    pub cron_runs: u64,
    pub first_at: Timestamp,
    pub last_at: Timestamp,
    /// The latest.
    pub example: ErrorExample,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ErrorExample {
    #[serde(deserialize_with = "TaskId::stored")]
    pub task_id: TaskId,
    pub message: String,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Errors {
    /// Commonest first.
    pub errors: Vec<ErrorGroup>,
    /// Set if there are older failures, which a request with this `cursor` counts.
    pub next: Option<String>,
    /// With `next`: when the oldest task that has been counted was submitted.
    pub looked_back_to: Option<Timestamp>,
}

impl ErrorGroup {
    pub fn of(app_name: &str, method: &str, task_id: TaskId, error: &Failure, at: Timestamp) -> Self {
        let example = ErrorExample { task_id, message: crate::text::cut(&error.message, 300) };
        let (app_name, method, error_type) = (app_name.to_owned(), method.to_owned(), error.kind.clone());
        Self { app_name, method, error_type, count: 1, cron_runs: 0, first_at: at, last_at: at, example }
    }
}

impl Errors {
    /// Adds these to the groups that it has.
    pub fn add(&mut self, groups: impl IntoIterator<Item = ErrorGroup>) {
        let key = |group: &ErrorGroup| (group.app_name.clone(), group.method.clone(), group.error_type.clone());
        self.errors.extend(groups);
        self.errors.sort_by_cached_key(|group| (key(group), std::cmp::Reverse(group.last_at)));
        self.errors.dedup_by(|older, latest| {
            let is_same = key(older) == key(latest);
            if is_same {
                (latest.count, latest.cron_runs) = (latest.count + older.count, latest.cron_runs + older.cron_runs);
                latest.first_at = latest.first_at.min(older.first_at);
            }
            is_same
        });
        self.errors.sort_by_key(|group| std::cmp::Reverse(group.count));
    }
}

keyword!(
    /// What is done to each task.
    BulkAction { #[default] Retry = "retry", Cancel = "cancel", Pause = "pause", Resume = "resume", Delete = "delete" }
);

impl BulkAction {
    pub const ALL: [Self; 5] = [Self::Retry, Self::Pause, Self::Resume, Self::Cancel, Self::Delete];
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Bulk {
    pub action: BulkAction,
    /// An empty one matches every task.
    pub filter: TaskQuery,
    /// Only count them.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct BulkOutcome {
    /// The tasks that fit the filter, and whose status allows the action.
    pub matched: u64,
    /// Absent from a dry run.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed: Option<u64>,
    /// Other tasks that are cancelled or retried with those: their subtasks, and for a cancel their dependents.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub others: u64,
    /// There are too many of those to count them all.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_more_others: bool,
    #[serde(default, skip_serializing_if = "SideEffects::is_empty")]
    pub side_effects: SideEffects,
    /// From a dry run that matched some: the `cursor` that reaches only tasks that it has counted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first: Option<String>,
    /// Set if its time ran out. The same request with this `cursor` goes on with older tasks.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<String>,
}

/// How many of the tasks that match would not do just what the action's name suggests.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct SideEffects {
    /// A cancel ends their schedules.
    pub schedules: u64,
    /// A pause takes hold only after their present stage or step.
    pub running: u64,
    /// A pause does not reach their subtasks.
    pub parents: u64,
    /// A retry does not reach their parents.
    pub subtasks: u64,
}

impl SideEffects {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    #[must_use]
    pub fn and(self, more: Self) -> Self {
        Self {
            schedules: self.schedules.saturating_add(more.schedules),
            running: self.running.saturating_add(more.running),
            parents: self.parents.saturating_add(more.parents),
            subtasks: self.subtasks.saturating_add(more.subtasks),
        }
    }

    /// Sentences, each with a space before it.
    pub fn in_words(&self) -> String {
        let sentences = [
            (
                "Schedules",
                self.schedules,
                "A schedule that is cancelled will not run again. To only skip some runs, pause it.",
            ),
            (
                "Running now",
                self.running,
                "A running task pauses after its present stage or step, and if that is its last, it ends as usual. A cancel stops it at once.",
            ),
            ("With subtasks under way", self.parents, "Those subtasks go on, unless they are paused too."),
            ("Subtasks", self.subtasks, "A parent that has failed stays FAILED, unless it is retried too."),
        ];
        sentences
            .iter()
            .filter(|(_, count, _)| *count > 0)
            .map(|(what, count, then)| format!(" {what}: {count}. {then}"))
            .collect()
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
