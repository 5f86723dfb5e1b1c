//! What managers say to this executor alone: `stop_task`, `confirm` and `sync`.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use baton_shared::{
    outage::Outage,
    wire::{self, Message, Synced},
};
use futures_util::future::join_all;
use tokio::sync::watch;

use crate::{
    engine::{Engine, Manager},
    held::Phase,
    throttle::Throttle,
};

/// Short, since a connection that has died in silence is noticed only some time after it.
const WAIT: Duration = Duration::from_secs(1);

pub async fn read(engine: Arc<Engine>) {
    let mut link = engine.streams.link();
    let mut outage = Outage::new("read the inbox");
    let mut garbage = Throttle::default();
    loop {
        match link.drain(&engine.inbox, WAIT).await {
            Ok(entries) => {
                outage.succeeded();
                for message in entries.iter().flat_map(|entry| wire::decode(&entry.body)) {
                    if let Err(why) = message.map_err(|error| error.to_string()).and_then(|m| obey(&engine, m)) {
                        engine.dropped_messages.fetch_add(1, Ordering::Relaxed);
                        garbage.warn(format_args!("dropped an entry of the inbox: {why}"));
                    }
                }
            }
            Err(error) => {
                // Redis may come back empty, and between pings only a blocked read sees it go.
                engine.heartbeat.now.notify_one();
                tokio::time::sleep(outage.failed(&error)).await;
            }
        }
    }
}

fn obey(engine: &Engine, message: Message) -> Result<(), String> {
    let manager = |stream: &str| {
        engine.listed_manager(stream).ok_or_else(|| format!("`manager_namespace` does not list {stream:.300}"))
    };
    match message {
        Message::StopTask(stop) => {
            let phase = if stop.after_stage { Phase::LastStage } else { Phase::Stopping };
            manager(&stop.reply_to)?.held.order(&stop.task_id, stop.attempt, phase);
        }
        Message::Confirm(confirm) => manager(&confirm.reply_to)?.reporter.confirm(confirm.seq, confirm.resend),
        Message::Sync(sync) => {
            manager(&sync.reply_to)?.round.send_replace(sync.round);
            engine.heartbeat.now.notify_one();
        }
        other => return Err(format!("`{}` does not belong there", other.method())),
    }
    Ok(())
}

/// On `synced`, the manager sends again each task that was read and not reported. So it must come after the first
/// report of every task that was on its way here, or that task would run twice.
pub async fn answer_syncs(engine: Arc<Engine>, manager: Arc<Manager>, mut rounds: watch::Receiver<u64>) {
    while rounds.changed().await.is_ok() {
        let round = *rounds.borrow_and_update();
        join_all(engine.intakes.iter().map(|intake| intake.caught_up())).await;
        manager.reporter.send(&Message::Synced(Synced { executor_id: engine.id.clone(), round }));
    }
}
