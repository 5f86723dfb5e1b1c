//! What managers say to this executor alone: `stop_task`, `arrivals`, `confirm`, `sync`, `drain`, and the next attempt
//! of a call that lingers here.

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
    attempt,
    state::{Manager, State, StopLevel},
    warning_limit::WarningLimit,
};

/// It is short, because a dead connection is noticed only after this wait has passed.
const WAIT: Duration = Duration::from_secs(1);
const QUIET_WAIT: Duration = Duration::from_secs(5);

pub async fn read(state: Arc<State>) {
    let mut link = state.streams.link();
    let mut outage = Outage::new("read the inbox");
    let mut bad_entries = WarningLimit::default();
    loop {
        match link.drain(&state.inbox, if state.is_quiet() { QUIET_WAIT } else { WAIT }).await {
            Ok(entries) => {
                outage.succeeded();
                for message in entries.iter().flat_map(|entry| wire::decode(&entry.body)) {
                    if let Err(why) = message.map_err(|error| error.to_string()).and_then(|m| handle(&state, m)) {
                        state.dropped_messages.fetch_add(1, Ordering::Relaxed);
                        bad_entries.warn(format_args!("dropped an entry of the inbox: {why}"));
                    }
                }
            }
            Err(error) => {
                // Redis may have restarted empty, so the managers need a ping at once.
                state.heartbeat.ping_now.notify_one();
                tokio::time::sleep(outage.failed(&error)).await;
            }
        }
    }
}

fn handle(state: &Arc<State>, message: Message) -> Result<(), String> {
    let manager = |stream: &str| {
        state.managers.find_listed(stream).ok_or_else(|| format!("`manager_namespace` does not list {stream:.300}"))
    };
    match message {
        Message::StopTask(stop) => {
            let level = if stop.after_stage { StopLevel::AfterStage } else { StopLevel::Now };
            manager(&stop.reply_to)?.running.find(&stop.task_id, stop.attempt).iter().for_each(|it| it.raise_to(level));
        }
        Message::Arrivals(new) => {
            if let Some(attempt) = manager(&new.reply_to)?.running.find(&new.task_id, new.attempt) {
                attempt.inbox.add(new.after, new.arrivals);
            }
        }
        Message::RunTask(task) | Message::ResumeTask(task) | Message::ResumeFunction(task)
            if task.goes_on.is_some() =>
        {
            let slot = state.listeners.iter().find_map(|listener| listener.take_slot());
            attempt::start(state, manager(&task.reply_to)?, *task, slot.filter(|_| !state.managers.is_draining()));
        }
        Message::Confirm(confirm) => manager(&confirm.reply_to)?.reporter.confirm(confirm.seq, confirm.resend),
        Message::Sync(sync) => {
            manager(&sync.reply_to)?.round.send_replace(sync.round);
            state.heartbeat.ping_now.notify_one();
        }
        Message::Drain(drain) => {
            if manager(&drain.reply_to)?.is_draining.send_replace(drain.draining) != drain.draining {
                tracing::info!(
                    "{}",
                    if drain.draining { "draining: no more tasks are taken" } else { "taking tasks again" }
                );
            }
            state.heartbeat.ping_now.notify_one();
        }
        other => return Err(format!("`{}` does not belong there", other.method())),
    }
    Ok(())
}

/// On `synced`, the manager sends again each task that was read and not reported. So it must come after the first
/// report of every task that was on its way here, or that task would run twice.
pub async fn answer_syncs(state: Arc<State>, manager: Arc<Manager>, mut rounds: watch::Receiver<u64>) {
    while rounds.changed().await.is_ok() {
        let round = *rounds.borrow_and_update();
        join_all(state.listeners.iter().map(|listener| listener.caught_up())).await;
        manager.reporter.send(&Message::Synced(Synced { executor_id: state.id.clone(), round }));
    }
}
