//! Tells each manager that the executor is alive, and at last that it has left.

use std::sync::Arc;

use baton_shared::{
    Label, VERSION,
    outage::Outage,
    streams::{self, EntryId, Keep, Link, Outgoing},
    wire::{Message, Ping, SuspendExecutor},
};
use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::engine::{Engine, Manager};

#[derive(Default)]
pub struct Heartbeat {
    /// Asks for a ping ahead of its time.
    pub now: Notify,
    /// Fires once the first ping is in Redis.
    pub heard: CancellationToken,
    /// Asks for `suspend_executor`. It comes from here, so that no ping can follow it.
    pub end: CancellationToken,
}

pub async fn run(engine: Arc<Engine>) {
    let Heartbeat { now, heard, end } = &engine.heartbeat;
    let mut link = engine.streams.link();
    let mut outage = Outage::new("send pings");
    let mut previous = vec![None; engine.listed.len()];
    while !end.is_cancelled() {
        let began = Instant::now();
        let mut outcomes = Vec::new();
        for (manager, previous) in engine.listed.iter().zip(&mut previous) {
            outcomes.push(ping(&engine, manager, &mut link, previous).await);
        }
        // One manager's broken stream must not keep the executor from serving the others.
        if outcomes.iter().any(Result::is_ok) {
            heard.cancel();
        }
        let interval = engine.settings.ping_interval.get();
        let pause = match outcomes.into_iter().find_map(Result::err) {
            Some(error) => outage.failed(&error).min(interval),
            None => {
                outage.succeeded();
                interval.saturating_sub(began.elapsed())
            }
        };
        end.run_until_cancelled(tokio::time::timeout(pause, now.notified())).await;
    }

    let leaving = Message::SuspendExecutor(SuspendExecutor { executor_id: engine.id.clone() });
    for manager in engine.managers() {
        // The first try may only find out that the connection is dead.
        if send(&manager, &mut link, &leaving).await.is_err()
            && let Err(error) = send(&manager, &mut link, &leaving).await
        {
            tracing::warn!(%error, "cannot say that this executor is leaving; its manager will expel it");
        }
    }
}

async fn ping(
    engine: &Engine,
    manager: &Manager,
    link: &mut Link,
    previous: &mut Option<EntryId>,
) -> streams::Result<()> {
    let (sent, confirmed) = manager.reporter.marks();
    let ping = Ping {
        streams: engine.intakes.iter().map(|intake| intake.consumer.stream.clone()).collect(),
        executor_id: engine.id.clone(),
        app_name: engine.app_name.clone(),
        slots: if engine.shutdown.stop.is_cancelled() { 0 } else { engine.slots() },
        methods: engine.methods.names().cloned().collect(),
        version: Label::unchecked(VERSION),
        interval: engine.settings.ping_interval,
        group: engine.intakes.first().map(|intake| Label::unchecked(&intake.consumer.group)),
        inbox: Some(engine.inbox.clone()),
        tasks: manager.held.list(),
        sent,
        confirmed,
        definitions: manager.definitions.clone(),
    };
    let id = send(manager, link, &Message::Ping(Box::new(ping))).await?;
    link.remove(&manager.reporter.stream, previous.replace(id).as_slice()).await
}

async fn send(manager: &Manager, link: &mut Link, message: &Message) -> streams::Result<EntryId> {
    let stream = manager.reporter.stream.clone();
    link.append(&[Outgoing { stream, body: message.encode(), keep: Keep::UntilHandled }]).await
}
