//! Executors, counts, probes and metrics.

use std::sync::atomic::Ordering;

use axum::{
    http::{StatusCode, header},
    response::IntoResponse,
};
use baton_shared::{
    ExecutorId, TaskId,
    api::{Executor, Executors, Stats},
};

use super::{
    Api, State,
    access::{Access, Caller},
    extract::Params,
    problem::{Outcome, Problem, ok},
};
use crate::{
    lifecycle::Refusal,
    scheduler::{Overview, Reply, Request},
    store::SetAside,
};

impl Api {
    /// The overview, less the applications that the caller may not see.
    pub async fn overview_for(&self, access: &Access) -> Outcome<Overview> {
        let mut overview = self.overview().await?;
        overview.executors.retain(|executor| access.sees(&executor.app_name));
        overview.in_flight.retain(|app, _| access.sees(app));
        let Stats { tasks, apps } = &mut overview.stats;
        apps.retain(|app, _| access.sees(app));
        for (status, total) in tasks {
            *total = apps.values().filter_map(|app| app.tasks.get(status)).sum();
        }
        Ok(overview)
    }

    /// The rows that the table `tasks` will not take, or with `only` that task's.
    pub async fn set_aside(&self, only: Option<&TaskId>) -> Outcome<SetAside> {
        match self.node.database.has_set_aside() {
            true => Ok(self.node.reader().await?.stuck_rows(only, 5).await?),
            false => Ok(SetAside::default()),
        }
    }

    pub async fn drain(&self, access: &Access, id: ExecutorId, draining: bool) -> Outcome<Executor> {
        let executors = self.overview_for(access).await?.executors;
        let executor =
            executors.into_iter().find(|executor| executor.id == id).ok_or_else(|| Refusal::no_executor(&id))?;
        self.node.call(Request::Drain(id, draining)).await?;
        Ok(Executor { draining, ..executor })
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

pub async fn drain(api: State, caller: Caller, params: Params) -> Outcome {
    ok(&api.drain(&caller, params.path("id")?, true).await?)
}

pub async fn resume(api: State, caller: Caller, params: Params) -> Outcome {
    ok(&api.drain(&caller, params.path("id")?, false).await?)
}

pub async fn stats(api: State, caller: Caller) -> Outcome {
    ok(&api.overview_for(&caller).await?.stats)
}

pub async fn healthz() -> &'static str {
    "ok\n"
}

/// Redis is down for every manager at once, and taking them all out of a load balancer would refuse tasks that can be stored.
pub async fn readyz(api: State) -> Outcome<String> {
    match api.node.health.problem() {
        None => Ok("ready\n".to_owned()),
        Some(lack) if api.node.health.has_leader.load(Ordering::Relaxed) => {
            Ok(format!("ready to store tasks, but {lack}\n"))
        }
        Some(lack) => Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, lack)),
    }
}

pub async fn metrics(api: State) -> Outcome {
    let health = &api.node.health;
    let overview = if health.is_leader.load(Ordering::Relaxed) { api.overview().await.ok() } else { None };
    let set_aside = if overview.is_some() { api.set_aside(None).await.map_or(0, |rows| rows.count) } else { 0 };
    let text = api.node.metrics.encode(
        health.problem().is_none(),
        set_aside,
        overview.map(|all| all.stats).as_ref(),
        api.now(),
    );
    let text = text.map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}
