//! Finding tasks, and acting on all that are found.

use std::time::Duration;

use baton_shared::{
    Json, Status, TaskId,
    api::{Bulk, BulkOutcome, Errors, TaskPage, TaskQuery},
    json,
};
use reqwest::Method;

use crate::{Client, Result, transport::Call};

/// Which tasks to list. The default is the newest of all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct TaskFilter {
    /// Any of these; if empty, any status.
    pub status: Vec<Status>,
    pub app_name: Option<String>,
    pub group: Option<String>,
    pub parent_id: Option<TaskId>,
    /// Every condition that there is: the four above, and method, error, time, text and more.
    pub query: TaskQuery,
    /// The size of a page, up to [`Self::MAX_LIMIT`].
    pub limit: Option<u32>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// Leave out large params, `kws` and results.
    pub brief: bool,
}

impl TaskFilter {
    pub const MAX_LIMIT: u32 = 1000;
}

fn with_statuses<'a>(call: Call<'a>, statuses: &[Status]) -> Call<'a> {
    statuses.iter().fold(call, |call, status| call.query("status", Some(status)))
}

fn with_query<'a>(call: Call<'a>, query: &TaskQuery) -> Call<'a> {
    let fields = Json::of(query);
    let texts = json::members(fields.raw()).unwrap_or_default().into_iter();
    texts.fold(with_statuses(call, &query.status), |call, (name, value)| call.query(&name, json::string(value)))
}

impl Client {
    /// One page of tasks, newest first. A page can be short, or empty, and still have a `next`.
    pub async fn list(&self, filter: &TaskFilter) -> Result<TaskPage> {
        with_query(with_statuses(self.call(Method::GET, &["v1", "tasks"]), &filter.status), &filter.query)
            .query("app_name", filter.app_name.as_ref())
            .query("group", filter.group.as_ref())
            .query("parent_id", filter.parent_id.as_ref())
            .query("limit", filter.limit)
            .query("cursor", filter.cursor.as_ref())
            .query("brief", filter.brief.then_some(true))
            .read()
            .await
    }

    /// Failures in groups, commonest first. If it has a `next`, that is the `cursor` which counts older ones.
    pub async fn errors(&self, query: &TaskQuery, cursor: Option<&str>) -> Result<Errors> {
        with_query(self.call(Method::GET, &["v1", "errors"]), query).query("cursor", cursor).read().await
    }

    /// Acts on the tasks that match, for about `time`. If it has a `next`, that is the `cursor` which goes on.
    pub async fn bulk(&self, bulk: &Bulk, cursor: Option<&str>, time: Duration) -> Result<BulkOutcome> {
        self.call(Method::POST, &["v1", "bulk"]).wait(time).query("cursor", cursor).body(bulk).read().await
    }
}
