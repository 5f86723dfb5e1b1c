//! Changes of status as server-sent events.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::{Body, Bytes},
    http::header,
    response::{IntoResponse, Response},
};
use baton_shared::{Label, TaskId, api::Change};
use futures_util::{Stream, StreamExt, stream};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{State, access::Caller, extract::Params, problem::Outcome};
use crate::runtime::Subscription;

/// A comment is sent after this much quiet, so that proxies keep the connection and a dead one is noticed.
pub const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub const COMMENT: Bytes = Bytes::from_static(b":\n\n");
/// Changes that follow this closely on others are sent together, so that a reader is not woken for each commit.
const PAUSE: Duration = Duration::from_millis(25);
/// This bounds what a reader that has stalled keeps in memory.
const BATCHES_IN_A_TURN: usize = 16;

struct Follower {
    next_turn: Instant,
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
    async fn next(&mut self) -> Option<Vec<Bytes>> {
        let (mut pieces, deadline) = (Vec::new(), Instant::now() + KEEP_ALIVE);
        while pieces.is_empty() {
            if Instant::now() < self.next_turn {
                sleep_until(self.next_turn).await;
            }
            let Ok(first) = timeout_at(deadline, self.changes.next()).await else { return Some(vec![COMMENT]) };
            self.next_turn = Instant::now() + PAUSE;
            let mut next = Some(first?);
            for taken in 1.. {
                let Some((missed, batch)) = next else { break };
                pieces.extend((missed > 0).then(|| format!("event: missed\ndata: {{\"missed\":{missed}}}\n\n").into()));
                pieces.extend(batch.events(|change| self.wants(change)));
                if taken == BATCHES_IN_A_TURN {
                    self.next_turn = Instant::now();
                    break;
                }
                next = self.changes.next_at_hand();
            }
        }
        Some(pieces)
    }
}

pub async fn events(api: State, caller: Caller, params: Params) -> Outcome {
    let (task, apps) = (params.get("task_id")?, caller.narrow(params.get("app_name")?)?);
    let follower = Follower { next_turn: Instant::now(), changes: api.node.events.subscribe(), task, apps };
    let events = stream::unfold(follower, async |mut follower| Some((follower.next().await?, follower)));
    let events = stream::iter([COMMENT]).chain(events.flat_map(stream::iter));
    let events = events.take_until(async move { api.closing(&caller).await });
    Ok(server_sent(events.map(Ok)))
}

pub fn server_sent(events: impl Stream<Item = Result<Bytes, Infallible>> + Send + 'static) -> Response {
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    // Without this, nginx holds events back until its buffer is full.
    (headers, [("x-accel-buffering", "no")], Body::from_stream(events)).into_response()
}
