//! The attempts that the executor holds, and how each is told to stop.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU8, Ordering},
    },
};

use baton_shared::TaskId;
use tokio::sync::Notify;

use crate::lock;

/// The steps by which an attempt is wound down. It never goes back to an earlier one.
#[derive(Clone, Copy)]
pub enum Phase {
    /// The running stage may end, but no other starts.
    LastStage = 1,
    Stopping,
    Ended,
}

pub struct Control {
    attempt: u32,
    phase: AtomicU8,
    changed: Notify,
}

impl Control {
    pub fn enter(&self, phase: Phase) {
        self.phase.fetch_max(phase as u8, Ordering::SeqCst);
        self.changed.notify_waiters();
    }

    pub fn has_reached(&self, phase: Phase) -> bool {
        self.phase.load(Ordering::SeqCst) >= phase as u8
    }

    pub async fn reached(&self, phase: Phase) {
        loop {
            let changed = self.changed.notified();
            if self.has_reached(phase) {
                return;
            }
            changed.await;
        }
    }
}

/// The newest attempt at each of one manager's tasks.
#[derive(Default)]
pub struct Held(Mutex<HashMap<TaskId, Arc<Control>>>);

impl Held {
    /// Gives the attempt's control and that of the older one that it stops; or nothing, for a repeat or a stale one.
    pub fn admit(&self, task: &TaskId, attempt: u32) -> Option<(Arc<Control>, Option<Arc<Control>>)> {
        let control = Arc::new(Control { attempt, phase: AtomicU8::new(0), changed: Notify::new() });
        match lock(&self.0).entry(task.clone()) {
            Entry::Vacant(place) => Some((place.insert(control).clone(), None)),
            Entry::Occupied(held) if held.get().attempt >= attempt => None,
            Entry::Occupied(mut held) => {
                held.get().enter(Phase::Stopping);
                Some((control.clone(), Some(held.insert(control))))
            }
        }
    }

    pub fn end(&self, task: &TaskId, control: &Control) {
        if let Entry::Occupied(held) = lock(&self.0).entry(task.clone())
            && held.get().attempt == control.attempt
        {
            held.remove();
        }
        control.enter(Phase::Ended);
    }

    pub fn order(&self, task: &TaskId, attempt: u32, phase: Phase) {
        if let Some(control) = lock(&self.0).get(task).filter(|control| control.attempt == attempt) {
            control.enter(phase);
        }
    }

    pub fn order_all(&self, phase: Phase) {
        lock(&self.0).values().for_each(|control| control.enter(phase));
    }

    pub fn list(&self) -> Vec<(TaskId, u32)> {
        lock(&self.0).iter().map(|(task, control)| (task.clone(), control.attempt)).collect()
    }
}
