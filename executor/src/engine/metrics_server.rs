//! Serves Prometheus metrics and the two probes.

use std::sync::{Arc, atomic::Ordering};

use anyhow::Context;
use axum::{
    Router, extract,
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::get,
};
use baton_shared::config::Listen;
use prometheus_client::{
    encoding::prometheus_text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
    },
    registry::Registry,
};
use tokio::net::TcpListener;

use crate::{state::State, telemetry::metrics::Labels};

pub async fn bind(listen: &Listen) -> anyhow::Result<Option<TcpListener>> {
    let Listen::On(address) = listen else { return Ok(None) };
    let listener = TcpListener::bind(address).await;
    listener.map(Some).with_context(|| format!("TaskExecutor: metrics_listen: cannot listen on {address}"))
}

pub async fn serve(state: Arc<State>, listener: TcpListener) {
    if let Ok(address) = listener.local_addr() {
        tracing::info!(%address, "serving metrics");
    }
    let routes =
        Router::new().route("/metrics", get(scrape)).route("/healthz", get(health)).route("/readyz", get(readiness));
    let _ = axum::serve(listener, routes.with_state(state)).await;
}

async fn health(extract::State(state): extract::State<Arc<State>>) -> (StatusCode, String) {
    match state.pools.all.iter().find(|pool| pool.is_down.load(Ordering::Relaxed)) {
        Some(pool) => (StatusCode::SERVICE_UNAVAILABLE, format!("workers[{}] cannot start a process\n", pool.index)),
        None => (StatusCode::OK, "ok\n".to_owned()),
    }
}

/// Whether it takes tasks, so that a rolling deploy stops no old worker before a new one works.
async fn readiness(state: extract::State<Arc<State>>) -> (StatusCode, String) {
    let why_not = match health(state.clone()).await {
        (StatusCode::OK, _) if state.shutdown.stop.is_cancelled() => "it is stopping",
        (StatusCode::OK, _) if !state.heartbeat.is_heard.load(Ordering::Relaxed) => "Redis does not answer",
        (StatusCode::OK, _) if state.managers.is_draining() => "it has been drained",
        (StatusCode::OK, _) => return (StatusCode::OK, "ready\n".to_owned()),
        unhealthy => return unhealthy,
    };
    (StatusCode::SERVICE_UNAVAILABLE, format!("{why_not}\n"))
}

async fn scrape(extract::State(state): extract::State<Arc<State>>) -> Response {
    let mut text = String::new();
    match prometheus_text::encode(&mut text, &registry(&state)) {
        Ok(()) => ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// Made for each scrape, so that the gauges cost nothing between them.
fn registry(state: &State) -> Registry {
    let mut registry = Registry::with_prefix("baton_executor");
    state.metrics.iter().for_each(|metrics| metrics.register(&mut registry));
    let managers = state.managers.all();
    let tasks: usize = managers.iter().map(|manager| manager.running.list().len()).sum();
    let positions = managers.iter().map(|manager| manager.reporter.accepted_and_confirmed());
    let unconfirmed: u64 = positions.map(|(sent, confirmed)| sent.saturating_sub(confirmed)).sum();
    registry.register("slots", "Tasks that it can run at once", ConstGauge::new(i64::from(state.slots())));
    registry.register("tasks", "Tasks that it holds", ConstGauge::new(tasks as i64));
    let help = "Entries of reports that no manager has confirmed";
    registry.register("unconfirmed_entries", help, ConstGauge::new(unconfirmed as i64));
    let dropped = ConstCounter::new(state.dropped_messages.load(Ordering::Relaxed));
    registry.register("dropped_messages", "Messages on its streams that it could not use", dropped);
    if !state.pools.all.is_empty() {
        let (processes, replacements) =
            (Family::<Labels<1>, Gauge>::default(), Family::<Labels<1>, Counter>::default());
        for pool in &state.pools.all {
            let labels = [("pool", pool.index.to_string())];
            processes.get_or_create(&labels).set(pool.processes() as i64);
            replacements.get_or_create(&labels).inc_by(pool.replacements.load(Ordering::Relaxed));
        }
        registry.register("worker_processes", "Worker processes that are ready", processes);
        registry.register("worker_restarts", "Starts of a worker process in place of another", replacements);
    }
    if let Some(exporter) = &state.exporter {
        let dropped = ConstCounter::new(exporter.dropped.load(Ordering::Relaxed));
        registry.register("dropped_spans", "Spans that did not reach the collector", dropped);
    }
    registry
}
