//! A stream that tasks are read from, and the slots that they run in.

use std::sync::Arc;

use anyhow::ensure;
use baton_shared::{
    config::{ExecutorSettings, ListenerSettings},
    streams::Consumer,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

const MOST_SLOTS: usize = 1_000_000;

pub struct Listener {
    pub consumer: Consumer,
    pub slots: u32,
    batch: usize,
    free: Arc<Semaphore>,
    /// Goes up when a read begins, and again once its tasks are reported: it is odd while one is in flight.
    reads: watch::Sender<u64>,
}

impl Listener {
    pub fn new(consumer: Consumer, slots: u32, batch: usize) -> Self {
        Self { consumer, slots, batch, free: Arc::new(Semaphore::new(slots as usize)), reads: watch::Sender::new(0) }
    }

    /// Waits until no slot is in use.
    pub async fn idle(&self) {
        drop(self.free.acquire_many(self.slots).await);
    }

    /// Waits until every task that Redis has handed over by now has a report in the queue.
    pub async fn caught_up(&self) {
        let mut reads = self.reads.subscribe();
        let target = reads.borrow().next_multiple_of(2);
        drop(reads.wait_for(|reads| *reads >= target).await);
    }

    /// Call it before a read, and again once that read's tasks are reported.
    pub fn mark_read(&self) {
        self.reads.send_modify(|reads| *reads += 1);
    }

    pub fn is_in_use(&self) -> bool {
        self.free.available_permits() < self.slots as usize
    }

    pub async fn wait_for_slot(&self) {
        drop(self.free.acquire().await);
    }

    /// How many tasks to ask Redis for, if the workers can use `wanted`.
    pub fn batch_size(&self, wanted: usize) -> usize {
        self.free.available_permits().min(wanted).clamp(1, self.batch)
    }

    pub fn take_slot(&self) -> Option<OwnedSemaphorePermit> {
        self.free.clone().try_acquire_owned().ok()
    }
}

/// The slots of each listener. Listeners do not share slots, since each blocking read needs some set aside.
pub fn slots_of_each(
    settings: &ExecutorSettings,
    listeners: &[ListenerSettings],
    for_workers: usize,
) -> anyhow::Result<Vec<u32>> {
    let Some(total) = settings.concurrency.map(|count| count.get()) else {
        let own = |listener: &ListenerSettings| {
            let slots = match listener.max_parallel_batches {
                Some(batches) => listener.max_batch_size().saturating_mul(batches.get() as usize),
                None => listener.max_batch_size() + for_workers,
            };
            slots.min(MOST_SLOTS) as u32
        };
        return Ok(listeners.iter().map(own).collect());
    };
    let count = listeners.len() as u32;
    ensure!(total >= count, "TaskExecutor: `concurrency` is {total}, but each of its {count} listeners needs a slot");
    Ok((0..count).map(|index| total / count + u32::from(index < total % count)).collect())
}
