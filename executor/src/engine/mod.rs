//! The loops of a running executor, and the order in which they start and stop.

mod heartbeat;
mod inbox;
pub mod metrics_server;
mod task_reader;

use std::{sync::Arc, time::Duration};

use baton_shared::streams;
use futures_util::future::join_all;
use tokio::{net::TcpListener, task::JoinSet, time::timeout};

use crate::{
    state::{State, StopLevel},
    threads,
};

/// The longest wait for Redis or a manager, at each step of leaving.
const LEAVING_STEP: Duration = Duration::from_secs(2);

/// `helpers` are Tokio tasks that get a moment to end by themselves, once the pools are closed.
pub async fn run(state: Arc<State>, metrics: Option<TcpListener>, mut helpers: JoinSet<()>) -> anyhow::Result<()> {
    if let Some(socket) = metrics {
        tokio::spawn(metrics_server::serve(state.clone(), socket));
    }
    if let Some(exporter) = state.exporter.clone() {
        let (app_name, id) = (state.app_name.clone(), state.id.clone());
        helpers.spawn(async move { exporter.run(&app_name, &id).await });
    }
    // The guard stops the pings even if this thread panics, since they must not vouch for a dead executor.
    let pinging = state.heartbeat.leave.clone().drop_guard();
    let heartbeat = threads::spawn("heartbeat", heartbeat::run(state.clone()), || ())?;
    let mut inbox_loops = JoinSet::new();
    inbox_loops.spawn(inbox::read(state.clone()));
    for manager in &state.managers.listed {
        state.managers.start_writer(manager);
        inbox_loops.spawn(inbox::answer_syncs(state.clone(), manager.clone(), manager.round.subscribe()));
    }
    let readers: JoinSet<()> =
        state.listeners.iter().map(|listener| task_reader::run(state.clone(), listener.clone())).collect();
    let streams: Vec<_> = state.listeners.iter().map(|listener| &*listener.consumer.stream).collect();
    tracing::info!(executor_id = %state.id, slots = state.slots(), streams = streams.join(","), "executor started");

    state.shutdown.stop.cancelled().await;
    state.note_stop();
    tracing::info!(grace = %state.settings.shutdown_grace, "stopping: no more tasks are taken");
    state.heartbeat.ping_now.notify_one();
    // A read in flight may deliver tasks, which only this executor can hand back.
    let _ = tokio::join!(timeout(LEAVING_STEP, readers.join_all()), end_attempts(&state));
    state.pools.close();
    state.exporter.iter().for_each(|exporter| exporter.closing.cancel());

    let managers = state.managers.all();
    if timeout(LEAVING_STEP, join_all(managers.iter().map(|manager| manager.reporter.settled()))).await.is_err() {
        tracing::warn!("leaving before a manager has confirmed the last reports");
    }
    inbox_loops.shutdown().await;
    state.managers.stop_writers().await;
    drop(pinging);
    let _ = timeout(LEAVING_STEP, async {
        let _ = heartbeat.await;
        if let Err(error) = clean_up(&state).await {
            tracing::warn!(%error, "cannot remove this executor's consumer and inbox");
        }
    })
    .await;
    let _ = timeout(LEAVING_STEP + state.pools.exit_within(), helpers.join_all()).await;
    tracing::info!("executor stopped");
    Ok(())
}

async fn end_attempts(state: &State) {
    let stop_all = |level| state.managers.all().iter().for_each(|manager| manager.running.stop_all(level));
    let idle = || join_all(state.listeners.iter().map(|listener| listener.idle()));
    stop_all(StopLevel::AfterStage);
    let grace = timeout(state.settings.shutdown_grace.get(), idle());
    state.shutdown.hurry.run_until_cancelled(grace).await;
    stop_all(StopLevel::Now);
    idle().await;
}

async fn clean_up(state: &State) -> streams::Result<()> {
    let mut link = state.streams.link();
    for listener in &state.listeners {
        link.forget_consumers(&listener.consumer.stream, &|name| name == state.id.as_str()).await?;
        link.trim_delivered(&listener.consumer.stream).await?;
    }
    link.delete(&state.inbox).await
}
