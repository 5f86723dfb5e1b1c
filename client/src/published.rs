//! Publishing events, and listing them.

use baton_shared::api::{EventPage, NewEvent, Published};
use reqwest::Method;

use crate::{Client, Result};

/// Which events to list. The default is the newest of all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct PublishedFilter {
    pub event: Option<String>,
    pub key: Option<String>,
    pub limit: Option<u32>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
}

impl Client {
    /// Starts the event's subscribers, and ends the waits for it. With an `id`, it is safe to repeat.
    pub async fn publish(&self, event: &NewEvent) -> Result<Published> {
        self.call(Method::POST, &["v1", "publish"]).body(event).read().await
    }

    /// One page, newest first.
    pub async fn published(&self, filter: &PublishedFilter) -> Result<EventPage> {
        self.call(Method::GET, &["v1", "published"])
            .query("event", filter.event.as_ref())
            .query("key", filter.key.as_ref())
            .query("limit", filter.limit)
            .query("cursor", filter.cursor.as_ref())
            .read()
            .await
    }
}
