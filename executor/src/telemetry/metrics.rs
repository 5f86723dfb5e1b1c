//! Prometheus metrics and the health probe. No label's values come from tasks, so their number is bounded.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use anyhow::Context;
use axum::{
    Router,
    extract::State,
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
        histogram::Histogram,
    },
    registry::Registry,
};
use tokio::net::TcpListener;

use super::Verdict;
use crate::engine::Engine;

const BUCKETS: [f64; 12] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0, 3600.0];

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    stages: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { stages: Family::default(), durations: Family::new_with_constructor(|| Histogram::new(BUCKETS)) }
    }
}

impl Metrics {
    /// `method` must be one that the executor has, or empty.
    pub fn record(&self, method: &str, verdict: Verdict, ran: Option<Duration>) {
        // The encoder writes a label's value as it is.
        let method = ("method", method.replace(['"', '\\', '\n'], "_"));
        self.stages.get_or_create(&[method.clone(), ("outcome", verdict.as_str().to_owned())]).inc();
        if let Some(ran) = ran {
            self.durations.get_or_create(&[method]).observe(ran.as_secs_f64());
        }
    }
}

pub async fn bind(listen: &Listen) -> anyhow::Result<Option<TcpListener>> {
    let Listen::On(address) = listen else { return Ok(None) };
    let listener = TcpListener::bind(address).await;
    listener.map(Some).with_context(|| format!("TaskExecutor: metrics_listen: cannot listen on {address}"))
}

pub async fn serve(engine: Arc<Engine>, listener: TcpListener) {
    if let Ok(address) = listener.local_addr() {
        tracing::info!(%address, "serving metrics");
    }
    let routes = Router::new().route("/metrics", get(scrape)).route("/healthz", get(health));
    let _ = axum::serve(listener, routes.with_state(engine)).await;
}

async fn health(State(engine): State<Arc<Engine>>) -> (StatusCode, String) {
    match engine.pools.all.iter().find(|pool| pool.is_down.load(Ordering::Relaxed)) {
        Some(pool) => (StatusCode::SERVICE_UNAVAILABLE, format!("workers[{}] cannot start a process\n", pool.index)),
        None => (StatusCode::OK, "ok\n".to_owned()),
    }
}

async fn scrape(State(engine): State<Arc<Engine>>) -> Response {
    let mut text = String::new();
    match prometheus_text::encode(&mut text, &registry(&engine)) {
        Ok(()) => ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}

/// Made for each scrape, so that the gauges cost nothing between them.
fn registry(engine: &Engine) -> Registry {
    let mut registry = Registry::with_prefix("baton_executor");
    if let Some(Metrics { stages, durations }) = &engine.metrics {
        registry.register("stages", "Stages that have ended", stages.clone());
        registry.register("stage_duration_seconds", "How long methods ran", durations.clone());
    }
    let managers = engine.managers();
    let tasks: usize = managers.iter().map(|manager| manager.held.list().len()).sum();
    let marks = managers.iter().map(|manager| manager.reporter.marks());
    let unconfirmed: u64 = marks.map(|(sent, confirmed)| sent.saturating_sub(confirmed)).sum();
    registry.register("slots", "Tasks that it can run at once", ConstGauge::new(i64::from(engine.slots())));
    registry.register("tasks", "Tasks that it holds", ConstGauge::new(tasks as i64));
    let help = "Entries of reports that no manager has confirmed";
    registry.register("unconfirmed_entries", help, ConstGauge::new(unconfirmed as i64));
    let dropped = ConstCounter::new(engine.dropped_messages.load(Ordering::Relaxed));
    registry.register("dropped_messages", "Messages on its streams that it could not use", dropped);
    if !engine.pools.all.is_empty() {
        let (processes, replacements) =
            (Family::<Labels<1>, Gauge>::default(), Family::<Labels<1>, Counter>::default());
        for pool in &engine.pools.all {
            let labels = [("pool", pool.index.to_string())];
            processes.get_or_create(&labels).set(pool.processes() as i64);
            replacements.get_or_create(&labels).inc_by(pool.replacements.load(Ordering::Relaxed));
        }
        registry.register("worker_processes", "Worker processes that are ready", processes);
        registry.register("worker_restarts", "Starts of a worker process in place of another", replacements);
    }
    if let Some(exporter) = &engine.exporter {
        let dropped = ConstCounter::new(exporter.dropped.load(Ordering::Relaxed));
        registry.register("dropped_spans", "Spans that did not reach the collector", dropped);
    }
    registry
}
