//! Publishing events, and listing them.

use axum::http::HeaderMap;
use baton_shared::api::{EventPage, NewEvent};

use super::{
    Api, State,
    extract::{Body, Params},
    problem::{Outcome, Problem, created, ok},
    submit::traceparent,
};
use crate::{
    scheduler::{Reply, Request},
    store::EventFilter,
};

pub async fn publish(api: State, headers: HeaderMap, body: Body) -> Outcome {
    let mut event: Box<NewEvent> = body.fields()?;
    event.check()?;
    event.traceparent = event.traceparent.take().or_else(|| traceparent(&headers));
    match api.node.call(Request::Publish(event)).await? {
        Reply::Published(published, is_new) => created(is_new, &published),
        other => Err(Problem::unexpected(other)),
    }
}

pub async fn list(api: State, params: Params) -> Outcome {
    ok(&api.published(&params).await?)
}

impl Api {
    pub async fn published(&self, params: &Params) -> Outcome<EventPage> {
        let filter = EventFilter { name: params.get("event")?, key: params.get("key")?, id: params.get("id")? };
        let before = params.get("cursor")?.unwrap_or(i64::MAX);
        let (events, next) = self.node.reader().await?.published(&filter, before, params.limit()?).await?;
        Ok(EventPage { events, next: next.map(|seq| seq.to_string()) })
    }
}
