//! Executors, counts and probes.

use std::sync::atomic::Ordering;

use axum::http::StatusCode;
use baton_shared::api::{Executors, Stats};

use super::{
    Api, State,
    access::{Access, Caller},
    problem::{Outcome, Problem, ok},
};
use crate::scheduler::{Overview, Reply, Request};

impl Api {
    /// The overview, less the applications that the caller may not see.
    pub async fn overview_for(&self, access: &Access) -> Outcome<Overview> {
        let mut overview = self.overview().await?;
        overview.executors.retain(|executor| access.sees(&executor.app_name));
        overview.activity.retain(|app, _| access.sees(app));
        overview.in_flight.retain(|app, _| access.sees(app));
        let Stats { tasks, apps } = &mut overview.stats;
        apps.retain(|app, _| access.sees(app));
        for (status, total) in tasks {
            *total = apps.values().filter_map(|app| app.tasks.get(status)).sum();
        }
        Ok(overview)
    }

    pub async fn overview(&self) -> Outcome<Overview> {
        match self.node.call(Request::Overview).await? {
            Reply::Overview(overview) => Ok(*overview),
            other => Err(Problem::unexpected(other)),
        }
    }
}

pub async fn executors(api: State, caller: Caller) -> Outcome {
    ok(&Executors { executors: api.overview_for(&caller).await?.executors })
}

pub async fn stats(api: State, caller: Caller) -> Outcome {
    ok(&api.overview_for(&caller).await?.stats)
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
