//! Tells the API of committed changes: all of them to subscribers, and a task's end to those who wait for it.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering},
    },
};

use baton_shared::{
    TaskId,
    api::{self, Change},
};
use tokio::sync::{broadcast, watch};

/// A subscriber may fall `BATCHES` × `BATCH` changes behind before it misses any.
const BATCH: usize = 256;
const BATCHES: usize = 512;

/// The task that has ended, if the leader had it at hand.
type Ended = Option<Arc<api::Task>>;

pub struct EventFeed {
    /// Each batch, and how many changes came before it.
    batches: broadcast::Sender<(u64, Arc<[Change]>)>,
    count: AtomicU64,
    waiters: Mutex<HashMap<TaskId, watch::Sender<Ended>>>,
}

impl Default for EventFeed {
    fn default() -> Self {
        Self { batches: broadcast::Sender::new(BATCHES), count: AtomicU64::new(0), waiters: Mutex::default() }
    }
}

impl EventFeed {
    fn waiters(&self) -> MutexGuard<'_, HashMap<TaskId, watch::Sender<Ended>>> {
        baton_shared::lock(&self.waiters)
    }

    pub fn publish(&self, changes: &[Change]) {
        for batch in changes.chunks(BATCH) {
            let before = self.count.fetch_add(batch.len() as u64, Ordering::Relaxed);
            if self.batches.receiver_count() > 0 {
                let _ = self.batches.send((before, batch.into()));
            }
        }
    }

    /// Counts changes that never reached this manager, so that subscribers are told of them as missed.
    pub fn skip(&self, count: u64) {
        self.count.fetch_add(count, Ordering::Relaxed);
    }

    /// How many changes there have been.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::Relaxed)
    }

    pub fn subscribe(&self) -> Subscription {
        Subscription { batches: self.batches.subscribe(), next: self.count.load(Ordering::Relaxed) }
    }

    pub fn is_watched(&self, id: &TaskId) -> bool {
        self.waiters().contains_key(id)
    }

    /// Wakes those who wait for a task that `changes` end, and hands it to them if it is among `tasks`.
    pub fn ended(&self, tasks: Vec<api::Task>, changes: &[Change]) {
        let waiters = self.waiters();
        let mut tasks: HashMap<_, _> = tasks.into_iter().map(|task| (task.id.clone(), Arc::new(task))).collect();
        for change in changes.iter().filter(|change| change.done) {
            waiters.get(&change.task_id).map(|waiter| waiter.send_replace(tasks.remove(&change.task_id)));
        }
    }

    pub fn watch(&self, id: &TaskId) -> Waiter<'_> {
        let ended = self.waiters().entry(id.clone()).or_insert_with(|| watch::Sender::new(None)).subscribe();
        Waiter { feed: self, id: id.clone(), ended: Some(ended) }
    }
}

pub struct Subscription {
    batches: broadcast::Receiver<(u64, Arc<[Change]>)>,
    next: u64,
}

impl Subscription {
    /// Resolves at a change that `is_it`, or at a gap that may have held one.
    pub async fn until(&mut self, is_it: impl Fn(&Change) -> bool) {
        while self.next().await.is_some_and(|(missed, changes)| missed == 0 && !changes.iter().any(&is_it)) {}
    }

    /// The next changes, and how many were missed before them.
    pub async fn next(&mut self) -> Option<(u64, Arc<[Change]>)> {
        loop {
            match self.batches.recv().await {
                Ok((before, changes)) => {
                    let missed = before.saturating_sub(self.next);
                    self.next = before + changes.len() as u64;
                    return Some((missed, changes));
                }
                Err(broadcast::error::RecvError::Lagged(_)) => {}
                Err(broadcast::error::RecvError::Closed) => return None,
            }
        }
    }
}

pub struct Waiter<'a> {
    feed: &'a EventFeed,
    id: TaskId,
    /// Taken when it is dropped.
    ended: Option<watch::Receiver<Ended>>,
}

impl Waiter<'_> {
    pub async fn ended(&mut self) -> Ended {
        let ended = self.ended.as_mut()?;
        ended.changed().await.ok()?;
        ended.borrow_and_update().clone()
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut waiters = self.feed.waiters();
        self.ended = None;
        if waiters.get(&self.id).is_some_and(watch::Sender::is_closed) {
            waiters.remove(&self.id);
        }
    }
}
