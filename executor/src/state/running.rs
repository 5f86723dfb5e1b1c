//! The attempts that are running here, and how each is told to stop.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU8, Ordering},
    },
};

use baton_shared::{TaskId, lock};
use tokio::sync::Notify;

use crate::steps::Inbox;

/// The steps by which an attempt is wound down. It never goes back to an earlier one.
#[derive(Clone, Copy)]
pub enum StopLevel {
    /// The running stage may end, but no other starts.
    AfterStage = 1,
    /// The running stage is cancelled.
    Now,
    /// The attempt is over.
    Ended,
}

pub struct StopSignal {
    attempt: u32,
    level: AtomicU8,
    changed: Notify,
    /// What else the manager tells the attempt.
    pub inbox: Inbox,
}

impl StopSignal {
    pub fn new(attempt: u32) -> Self {
        Self { attempt, level: AtomicU8::new(0), changed: Notify::new(), inbox: Inbox::default() }
    }

    pub fn raise_to(&self, level: StopLevel) {
        self.level.fetch_max(level as u8, Ordering::SeqCst);
        self.changed.notify_waiters();
    }

    pub fn has_reached(&self, level: StopLevel) -> bool {
        self.level.load(Ordering::SeqCst) >= level as u8
    }

    pub async fn reached(&self, level: StopLevel) {
        loop {
            let changed = self.changed.notified();
            if self.has_reached(level) {
                return;
            }
            changed.await;
        }
    }
}

/// The newest attempt at each of one manager's tasks.
#[derive(Default)]
pub struct RunningAttempts(Mutex<HashMap<TaskId, Arc<StopSignal>>>);

impl RunningAttempts {
    /// Gives the attempt's stop signal and that of the older one that it stops; or nothing, for a repeat or a stale one.
    pub fn admit(&self, task: &TaskId, attempt: u32) -> Option<(Arc<StopSignal>, Option<Arc<StopSignal>>)> {
        let stop_signal = Arc::new(StopSignal::new(attempt));
        match lock(&self.0).entry(task.clone()) {
            Entry::Vacant(place) => Some((place.insert(stop_signal).clone(), None)),
            Entry::Occupied(entry) if entry.get().attempt >= attempt => None,
            Entry::Occupied(mut entry) => {
                entry.get().raise_to(StopLevel::Now);
                Some((stop_signal.clone(), Some(entry.insert(stop_signal))))
            }
        }
    }

    pub fn end(&self, task: &TaskId, stop_signal: &StopSignal) {
        if let Entry::Occupied(entry) = lock(&self.0).entry(task.clone())
            && entry.get().attempt == stop_signal.attempt
        {
            entry.remove();
        }
        stop_signal.raise_to(StopLevel::Ended);
    }

    pub fn find(&self, task: &TaskId, attempt: u32) -> Option<Arc<StopSignal>> {
        lock(&self.0).get(task).filter(|stop_signal| stop_signal.attempt == attempt).cloned()
    }

    pub fn stop_all(&self, level: StopLevel) {
        lock(&self.0).values().for_each(|stop_signal| stop_signal.raise_to(level));
    }

    pub fn list(&self) -> Vec<(TaskId, u32)> {
        lock(&self.0).iter().map(|(task, stop_signal)| (task.clone(), stop_signal.attempt)).collect()
    }
}
