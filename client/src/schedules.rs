//! The routes under `/v1/schedules`.

use baton_shared::api::{NewSchedule, Schedule, SchedulePage, Task};
use reqwest::Method;

use crate::{Client, Result};

/// Which schedules to list. The default is the oldest of all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ScheduleFilter {
    pub app_name: Option<String>,
    pub group: Option<String>,
    pub limit: Option<u32>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
}

impl Client {
    /// Makes a schedule or changes it. A run that is under way ends as it began.
    pub async fn put_schedule(&self, id: &str, schedule: &NewSchedule) -> Result<Schedule> {
        self.call(Method::PUT, &["v1", "schedules", id]).body(schedule).read().await
    }

    pub async fn schedule(&self, id: &str) -> Result<Schedule> {
        self.call(Method::GET, &["v1", "schedules", id]).read().await
    }

    /// One page, oldest first.
    pub async fn schedules(&self, filter: &ScheduleFilter) -> Result<SchedulePage> {
        self.call(Method::GET, &["v1", "schedules"])
            .query("app_name", filter.app_name.as_ref())
            .query("group", filter.group.as_ref())
            .query("limit", filter.limit)
            .query("cursor", filter.cursor.as_ref())
            .read()
            .await
    }

    pub async fn pause_schedule(&self, id: &str) -> Result<Schedule> {
        self.call(Method::POST, &["v1", "schedules", id, "pause"]).read().await
    }

    pub async fn resume_schedule(&self, id: &str) -> Result<Schedule> {
        self.call(Method::POST, &["v1", "schedules", id, "resume"]).read().await
    }

    /// Runs it once now, as a task of its own, and leaves its next time alone.
    pub async fn trigger_schedule(&self, id: &str) -> Result<Task> {
        self.call(Method::POST, &["v1", "schedules", id, "trigger"]).read().await
    }

    pub async fn delete_schedule(&self, id: &str) -> Result<()> {
        self.call(Method::DELETE, &["v1", "schedules", id]).send().await
    }
}
