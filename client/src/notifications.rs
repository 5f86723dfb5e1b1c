//! The routes under `/v1/notifications`.

use baton_shared::{
    TaskId,
    api::{Notification, NotificationPage},
};
use reqwest::Method;

use crate::{Client, Result};

/// Which notifications to list. The default is the newest of all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct NotificationFilter {
    pub task_id: Option<TaskId>,
    pub user_id: Option<String>,
    pub unread: bool,
    pub limit: Option<u32>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
}

impl Client {
    /// One page, newest first.
    pub async fn notifications(&self, filter: &NotificationFilter) -> Result<NotificationPage> {
        self.call(Method::GET, &["v1", "notifications"])
            .query("task_id", filter.task_id.as_ref())
            .query("user_id", filter.user_id.as_ref())
            .query("unread", filter.unread.then_some(true))
            .query("limit", filter.limit)
            .query("cursor", filter.cursor.as_ref())
            .read()
            .await
    }

    pub async fn mark_read(&self, id: &str) -> Result<Notification> {
        self.call(Method::POST, &["v1", "notifications", id, "read"]).read().await
    }
}
