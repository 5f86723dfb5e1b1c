//! Changes of status as server-sent events.

use std::{convert::Infallible, fmt::Write, time::Duration};

use axum::{body::Body, http::header, response::IntoResponse};
use baton_shared::{Label, TaskId, api::Change, json};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::{State, access::Caller, extract::Params, problem::Outcome};
use crate::runtime::Subscription;

/// A comment is sent after this much quiet, so that proxies keep the connection and a dead one is noticed.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

struct Follower {
    changes: Subscription,
    task: Option<TaskId>,
    apps: Option<Vec<Label>>,
}

impl Follower {
    fn wants(&self, change: &Change) -> bool {
        let in_apps = |apps: &Vec<Label>| change.app_name.as_ref().is_some_and(|app| apps.contains(app));
        self.task.as_ref().is_none_or(|id| *id == change.task_id) && self.apps.as_ref().is_none_or(in_apps)
    }

    /// It is called only as fast as the client reads, and the feed never waits for it.
    async fn next(&mut self) -> Option<String> {
        let (mut text, deadline) = (String::new(), Instant::now() + KEEP_ALIVE);
        while text.is_empty() {
            let Ok(next) = timeout_at(deadline, self.changes.next()).await else { return Some(":\n\n".to_owned()) };
            let (missed, changes) = next?;
            if missed > 0 {
                let _ = write!(text, "event: missed\ndata: {{\"missed\":{missed}}}\n\n");
            }
            for change in changes.iter().filter(|change| self.wants(change)) {
                let _ = write!(text, "event: status\ndata: {}\n\n", json::to_text(change));
            }
        }
        Some(text)
    }
}

pub async fn events(api: State, caller: Caller, params: Params) -> Outcome {
    let (task, apps) = (params.get("task_id")?, caller.narrow(params.get("app_name")?)?);
    let follower = Follower { changes: api.node.events.subscribe(), task, apps };
    let events = stream::unfold(follower, async |mut follower| Some((follower.next().await?, follower)));
    let events = stream::iter([":\n\n".to_owned()]).chain(events).take_until(async move { api.closing(&caller).await });
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    // Without this, nginx holds events back until its buffer is full.
    Ok((headers, [("x-accel-buffering", "no")], Body::from_stream(events.map(Ok::<_, Infallible>))).into_response())
}
