//! Calls that wait in their process between two attempts. To the manager such a task is simply `WAITING`, so a call can be
//! given up at any moment, and the next attempt then replays it.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::Duration,
};

use baton_shared::{
    TaskId, lock,
    wire::{GoesOn, StreamName},
};
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::methods::OpenCall;

/// A manager's stream, and one of its tasks.
type Key = (StreamName, TaskId);

#[derive(Default)]
pub struct Lingering(Mutex<Calls>);

#[derive(Default)]
struct Calls {
    by_task: HashMap<Key, Kept>,
    by_age: BTreeMap<u64, Key>,
    count: u64,
}

struct Kept {
    call: OpenCall,
    attempt: u32,
    number: u64,
    /// Dropping it ends the watch over the call.
    _watched: oneshot::Sender<()>,
}

impl Lingering {
    /// Keeps a call for `time`, or until its place is wanted or `stop` fires. Beyond `most`, the oldest is given up.
    pub fn keep(self: &Arc<Self>, key: Key, call: OpenCall, (time, most): (Duration, usize), stop: CancellationToken) {
        let (context, (_watched, unwatched)) = (call.context.clone(), oneshot::channel());
        context.set_lingering(true);
        let mut calls = lock(&self.0);
        calls.count += 1;
        let number = calls.count;
        calls.by_age.insert(number, key.clone());
        let replaced = calls.by_task.insert(key, Kept { attempt: context.attempt(), call, number, _watched });
        let oldest = calls.by_age.keys().next().copied().filter(|_| calls.by_task.len() > most);
        replaced.iter().for_each(|kept| drop(calls.by_age.remove(&kept.number)));
        replaced.into_iter().chain(oldest.and_then(|oldest| calls.remove(oldest))).for_each(|kept| kept.call.give_up());

        let all = self.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                _ = unwatched => return,
                () = tokio::time::sleep(time) => {}
                () = context.place_wanted() => {}
                () = stop.cancelled() => {}
            }
            let kept = lock(&all.0).remove(number);
            kept.into_iter().for_each(|kept| kept.call.give_up());
        });
    }

    /// The call that an attempt can go on with. Any other that its task has here is given up.
    pub fn take(&self, manager: &StreamName, task: &TaskId, goes_on: Option<GoesOn>) -> Option<OpenCall> {
        let mut calls = lock(&self.0);
        if calls.by_task.is_empty() {
            return None;
        }
        let number = calls.by_task.get(&(manager.clone(), task.clone()))?.number;
        let Kept { mut call, attempt, .. } = calls.remove(number)?;
        // Its process may have died.
        if (&mut call.outcome).now_or_never().is_some() {
            return None;
        }
        let fits = goes_on.is_some_and(|it| (it.attempt, it.steps) == (attempt, call.context.step_log().count()));
        if fits && call.context.set_lingering(false) {
            return Some(call);
        }
        call.give_up();
        None
    }
}

impl Calls {
    fn remove(&mut self, number: u64) -> Option<Kept> {
        self.by_task.remove(&self.by_age.remove(&number)?)
    }
}
