//! A task's stream and its state, and tokens for one task.

use std::time::{Duration, Instant};

use baton_shared::{
    Json, TaskId,
    api::{EntryKind, StreamEntry, TaskState, TaskTokenRequest, Token},
};
use reqwest::Method;

use crate::{Client, Events, Result};

/// How long a manager that has gone away is tried again.
const PATIENCE: Duration = Duration::from_secs(30);
const PAUSE: Duration = Duration::from_millis(200);

/// A reader of one task's stream.
#[derive(Debug)]
pub struct Stream {
    client: Client,
    id: TaskId,
    after: u64,
    /// None after the end.
    events: Option<Events>,
}

impl Client {
    /// Follows what a task emits, after the entry with this id. With 0, that is from the start.
    pub async fn stream(&self, id: &TaskId, after: u64) -> Result<Stream> {
        Ok(Stream { client: self.clone(), id: id.clone(), after, events: Some(self.open_stream(id, after).await?) })
    }

    async fn open_stream(&self, id: &TaskId, after: u64) -> Result<Events> {
        self.subscribe(self.call(Method::GET, &["v1", "tasks", id, "stream"]).query("after", Some(after))).await
    }

    /// The last that it has set, or null.
    pub async fn state(&self, id: &TaskId) -> Result<Json> {
        self.call(Method::GET, &["v1", "tasks", id, "state"]).read().await.map(|reply: TaskState| reply.state)
    }

    /// A token for this task alone, to give to a browser.
    pub async fn task_token(&self, id: &TaskId, request: &TaskTokenRequest) -> Result<Token> {
        self.call(Method::POST, &["v1", "tasks", id, "token"]).body(request).read().await
    }
}

impl Stream {
    /// The next entry, or `None` after the `end`. It connects again by itself.
    pub async fn next(&mut self) -> Result<Option<StreamEntry>> {
        while let Some(events) = &mut self.events {
            match events.next_entry().await {
                Ok(Some(entry)) => {
                    self.after = entry.id;
                    self.events.take_if(|_| entry.kind == EntryKind::End);
                    return Ok(Some(entry));
                }
                Err(error) if !error.is_transient() => return Err(error),
                _ => self.events = Some(self.reopen().await?),
            }
        }
        Ok(None)
    }

    async fn reopen(&self) -> Result<Events> {
        let since = Instant::now();
        loop {
            tokio::time::sleep(PAUSE).await;
            match self.client.open_stream(&self.id, self.after).await {
                Err(error) if error.is_transient() && since.elapsed() < PATIENCE => {}
                outcome => return outcome,
            }
        }
    }
}
