//! Reads tasks from one stream, as many as there are free slots.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use baton_shared::{
    outage::Outage,
    task::Action,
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
        let stream = &listener.consumer.stream;
        let mut task_of = |message| {
            match message {
                Ok(Message::RunTask(task) | Message::ResumeTask(task) | Message::ResumeFunction(task)) => {
                    return Some(*task);
                }
                Ok(other) => bad_entries.warn(format_args!("dropped `{}`, which {stream} is not for", other.method())),
                Err(error) => bad_entries.warn(format_args!("dropped a bad entry of {stream}: {error}")),
            }
            state.dropped_messages.fetch_add(1, Ordering::Relaxed);
            None
        };
        let entries = outcome.iter().flatten().map(|entry| wire::decode(&entry.body));
        let lists: Vec<_> = entries.map(|list| in_calls(&state, list.into_iter().filter_map(&mut task_of))).collect();
        list_length = lists.iter().map(Vec::len).fold(1.max(list_length - 1), usize::max);
        let deadline = Instant::now() + ROOM_WAIT;
        for call in lists.into_iter().flatten() {
            if count == 0 {
                let more = timeout_at(deadline, stop.run_until_cancelled(room(&state, &listener)));
                count = more.await.ok().flatten().unwrap_or(usize::MAX);
            }
            count -= 1;
            accept(&state, &listener, call, &mut unlisted_warnings);
        }
        listener.mark_read();
        match outcome {
            Ok(_) => outage.succeeded(),
            Err(error) => drop(stop.run_until_cancelled(tokio::time::sleep(outage.failed(&error))).await),
        }
    }
}

/// What takes one slot: a task, and the others of its batch.
struct Work {
    first: RunTask,
    others: Vec<RunTask>,
}

/// The tasks of a batch stay together if their method can take them so. Otherwise each runs by itself.
fn in_calls(state: &State, tasks: impl Iterator<Item = RunTask>) -> Vec<Work> {
    let method_of = |task: &RunTask| match (&task.commands[..], task.stage, task.action) {
        ([stage], 0, Action::Run) => Some(stage.method.clone()),
        _ => None,
    };
    let takes_batches = |task: &RunTask| method_of(task).is_some_and(|name| state.methods.takes_batches(&name));
    let mut calls = Vec::<Work>::new();
    for mut task in tasks {
        task.batch = task.batch.take().filter(|_| takes_batches(&task));
        let is_together = |first: &RunTask| {
            task.batch.is_some()
                && (&first.batch, &first.reply_to, method_of(first)) == (&task.batch, &task.reply_to, method_of(&task))
        };
        match calls.last_mut().filter(|call| is_together(&call.first)) {
            Some(call) => call.others.push(task),
            None => calls.push(Work { first: task, others: Vec::new() }),
        }
    }
    calls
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

fn accept(state: &Arc<State>, listener: &Listener, work: Work, unlisted_warnings: &mut WarningLimit) {
    let Work { first: task, others } = work;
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
        match task.batch {
            Some(_) => attempt::start_batch(state, &manager, [task].into_iter().chain(others).collect(), slot),
            None => attempt::start(state, manager, task, slot),
        }
    }
}
