//! Executors, counts and probes.

use std::sync::atomic::Ordering;

use axum::http::StatusCode;
use baton_shared::api::Executors;

use super::{
    Api, State,
    problem::{Outcome, Problem, ok},
};
use crate::scheduler::{Overview, Reply, Request};

impl Api {
    pub async fn overview(&self) -> Outcome<Overview> {
        match self.node.call(Request::Overview).await? {
            Reply::Overview(overview) => Ok(*overview),
            other => Err(Problem::unexpected(other)),
        }
    }
}

pub async fn executors(api: State) -> Outcome {
    ok(&Executors { executors: api.overview().await?.executors })
}

pub async fn stats(api: State) -> Outcome {
    ok(&api.overview().await?.stats)
}

pub async fn healthz() -> &'static str {
    "ok\n"
}

pub async fn readyz(api: State) -> Outcome<&'static str> {
    let health = &api.node.health;
    let needs = [(&health.has_leader, "the database does not answer"), (&health.has_redis, "Redis does not answer")];
    match needs.into_iter().find(|(is_met, _)| !is_met.load(Ordering::Relaxed)) {
        Some((_, fault)) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, fault)),
        None => Ok("ready\n"),
    }
}
