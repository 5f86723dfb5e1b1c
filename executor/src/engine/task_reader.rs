//! Reads tasks from one stream, as many as there are free slots.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use baton_shared::{
    outage::Outage,
    wire::{self, Message, RunTask},
};
use tokio::time::{Instant, timeout_at};

use crate::{
    attempt,
    state::{Listener, State},
    warning_limit::WarningLimit,
};

/// A read from Redis is never given up half way, so this is also how long leaving or a `sync` can wait for one.
const WAIT: Duration = Duration::from_millis(500);
const QUIET_WAIT: Duration = Duration::from_millis(1_500);
/// Lists can bring more tasks than there is room for. Those wait this long for it, and are then handed back.
const ROOM_WAIT: Duration = Duration::from_secs(2);

pub async fn run(state: Arc<State>, listener: Arc<Listener>) {
    let stop = &state.shutdown.stop;
    let mut link = state.streams.link();
    let mut outage = Outage::new("read tasks");
    let (mut bad_entries, mut unlisted_warnings) = (WarningLimit::default(), WarningLimit::default());
    stop.run_until_cancelled(state.heartbeat.first_ping_sent.cancelled()).await;
    let mut list_length = 1;
    while let Some(mut count) = stop.run_until_cancelled(room(&state, &listener)).await {
        listener.mark_read();
        let wait = if state.is_quiet() { QUIET_WAIT } else { WAIT };
        let outcome = tokio::select! {
            outcome = link.take(&listener.consumer, 1.max(count / list_length), wait) => outcome,
            () = stop.cancelled(), if state.streams.is_in_process() => Ok(Vec::new()),
        };
        let lists: Vec<_> = outcome.iter().flatten().map(|entry| wire::decode(&entry.body)).collect();
        list_length = lists.iter().map(Vec::len).fold(1.max(list_length - 1), usize::max);
        let deadline = Instant::now() + ROOM_WAIT;
        for message in lists.into_iter().flatten() {
            if count == 0 {
                let more = timeout_at(deadline, stop.run_until_cancelled(room(&state, &listener)));
                count = more.await.ok().flatten().unwrap_or(usize::MAX);
            }
            count -= 1;
            let stream = &listener.consumer.stream;
            if !matches!(message, Ok(Message::RunTask(_) | Message::ResumeTask(_) | Message::ResumeFunction(_))) {
                state.dropped_messages.fetch_add(1, Ordering::Relaxed);
            }
            match message {
                Ok(Message::RunTask(task) | Message::ResumeTask(task) | Message::ResumeFunction(task)) => {
                    accept(&state, &listener, *task, &mut unlisted_warnings)
                }
                Ok(other) => bad_entries.warn(format_args!("dropped `{}`, which {stream} is not for", other.method())),
                Err(error) => bad_entries.warn(format_args!("dropped a bad entry of {stream}: {error}")),
            }
        }
        listener.mark_read();
        match outcome {
            Ok(_) => outage.succeeded(),
            Err(error) => drop(stop.run_until_cancelled(tokio::time::sleep(outage.failed(&error))).await),
        }
    }
}

/// Waits until a task can be taken, and says how many.
async fn room(state: &State, listener: &Listener) -> usize {
    listener.wait_for_slot().await;
    for manager in state.managers.all() {
        manager.reporter.room().await;
    }
    let wanted = state.pools.room().await;
    state.managers.resumed().await;
    listener.batch_size(wanted)
}

fn accept(state: &Arc<State>, listener: &Listener, task: RunTask, unlisted_warnings: &mut WarningLimit) {
    let manager = state.managers.find_listed(&task.reply_to).or_else(|| {
        let manager = state.managers.find_or_add_unlisted(&task.reply_to);
        let fate = if manager.is_some() { "it runs, but that manager gets no pings" } else { "it is dropped" };
        unlisted_warnings.warn(format_args!(
            "a task came from the manager of {:.300}, which `manager_namespace` does not list; {fate}",
            task.reply_to
        ));
        manager
    });
    if let Some(manager) = manager {
        // A read can outlast a `drain`.
        let slot = listener.take_slot().filter(|_| !state.managers.is_draining());
        attempt::start(state, manager, task, slot);
    }
}
