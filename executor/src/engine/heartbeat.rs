//! Tells each manager that the executor is alive, and at last that it has left.

use std::sync::Arc;

use baton_shared::{
    Label, VERSION,
    outage::Outage,
    streams::{self, EntryId, Keep, Link, Outgoing},
    wire::{Message, Ping, SuspendExecutor},
};
use tokio::time::Instant;

use crate::state::{Heartbeat, Manager, State};

pub async fn run(state: Arc<State>) {
    let Heartbeat { ping_now, first_ping_sent, leave, .. } = &state.heartbeat;
    let mut link = state.streams.link();
    let mut outage = Outage::new("send pings");
    let mut previous = vec![None; state.managers.listed.len()];
    while !leave.is_cancelled() {
        let began = Instant::now();
        let mut outcomes = Vec::new();
        for (manager, previous) in state.managers.listed.iter().zip(&mut previous) {
            outcomes.push(ping(&state, manager, &mut link, previous).await);
        }
        state.heartbeat.is_heard.store(outcomes.iter().any(Result::is_ok), std::sync::atomic::Ordering::Relaxed);
        // One manager's broken stream must not keep the executor from serving the others.
        if outcomes.iter().any(Result::is_ok) {
            first_ping_sent.cancel();
        }
        let interval = state.settings.ping_interval.get();
        let pause = match outcomes.into_iter().find_map(Result::err) {
            Some(error) => outage.failed(&error).min(interval),
            None => {
                outage.succeeded();
                interval.saturating_sub(began.elapsed())
            }
        };
        leave.run_until_cancelled(tokio::time::timeout(pause, ping_now.notified())).await;
    }

    let leaving = Message::SuspendExecutor(SuspendExecutor { executor_id: state.id.clone() });
    for manager in state.managers.all() {
        // The first try may only find out that the connection is dead.
        if send(&manager, &mut link, &leaving).await.is_err()
            && let Err(error) = send(&manager, &mut link, &leaving).await
        {
            tracing::warn!(%error, "cannot say that this executor is leaving; its manager will expel it");
        }
    }
}

async fn ping(
    state: &State,
    manager: &Manager,
    link: &mut Link,
    previous: &mut Option<EntryId>,
) -> streams::Result<()> {
    let (sent, confirmed) = manager.reporter.accepted_and_confirmed();
    let ping = Ping {
        streams: state.listeners.iter().map(|listener| listener.consumer.stream.clone()).collect(),
        executor_id: state.id.clone(),
        app_name: state.app_name.clone(),
        slots: if state.shutdown.stop.is_cancelled() || state.managers.is_draining() { 0 } else { state.slots() },
        methods: state.methods.names().cloned().collect(),
        version: Label::unchecked(VERSION),
        interval: state.settings.ping_interval,
        group: state.listeners.first().map(|listener| Label::unchecked(&listener.consumer.group)),
        inbox: Some(state.inbox.clone()),
        tasks: manager.running.list(),
        sent,
        confirmed,
        definitions: manager.definitions.clone().filter(|_| !state.settings.canary.0),
        canary: state.settings.canary.0,
        takes_trimmed: true,
        takes_lists: true,
        takes_steps: true,
        takes_waits: true,
        draining: Some(*manager.is_draining.borrow()),
        host: crate::state::host(),
    };
    let id = send(manager, link, &Message::Ping(Box::new(ping))).await?;
    link.remove(&manager.reporter.stream, previous.replace(id).as_slice()).await
}

async fn send(manager: &Manager, link: &mut Link, message: &Message) -> streams::Result<EntryId> {
    let stream = manager.reporter.stream.clone();
    link.append(&[Outgoing { stream, body: message.encode(), keep: Keep::UntilHandled }]).await
}
