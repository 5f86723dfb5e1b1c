//! Schedules. Each is a cron task, under the same id.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Run;
use crate::{Invalid, Label, Status, TaskId, TaskSpec, Timestamp};

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewSchedule {
    /// What each run does.
    pub task: TaskSpec,
    pub cron: String,
    /// That of the task, or else UTC, if it is not given.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timezone: Option<String>,
}

impl NewSchedule {
    pub fn new(task: TaskSpec, cron: impl Into<String>) -> Self {
        Self { task, cron: cron.into(), timezone: None }
    }

    /// The cron task that it is.
    pub fn into_task(self, id: &TaskId) -> Result<TaskSpec, Invalid> {
        let Self { mut task, cron, timezone } = self;
        let misplaced = [
            ("id", task.id.take().is_some_and(|own| own != *id)),
            ("cron", task.cron.is_some()),
            ("next_run", task.next_run.is_some()),
            ("depends_on", !task.depends_on().is_empty()),
        ];
        if let Some((field, _)) = misplaced.into_iter().find(|(_, is_given)| *is_given) {
            return Err(Invalid::at(field, "a schedule's task cannot have its own").within("task"));
        }
        task.check().map_err(|error| error.within("task"))?;
        (task.cron, task.timezone) = (Some(cron), timezone.or(task.timezone.take()));
        task.schedule()?;
        Ok(task)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Schedule {
    #[serde(deserialize_with = "TaskId::stored")]
    pub id: TaskId,
    pub app_name: Option<String>,
    pub group: Option<Label>,
    pub cron: String,
    pub timezone: String,
    pub paused: bool,
    /// That of its task.
    pub status: Status,
    /// Null while it is paused or cancelled.
    pub next_run: Option<Timestamp>,
    pub last_run: Option<Run>,
    /// What its next run will do. A list leaves out large values.
    pub task: TaskSpec,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SchedulePage {
    /// Oldest first.
    pub schedules: Vec<Schedule>,
    /// The `cursor` for the next page, if there may be one.
    pub next: Option<String>,
}
