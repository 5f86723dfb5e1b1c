//! Writes reports to one manager's stream. Waiting reports share an entry.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};

use baton_shared::{
    ExecutorId,
    limits::MIB,
    lock,
    outage::Outage,
    streams::{Keep, Link, Outgoing},
    wire::{Message, StreamName},
};
use tokio::sync::Notify;

use super::outbox::Outbox;

/// With more than this unconfirmed, the executor takes no more tasks.
const MOST_UNCONFIRMED: usize = 64 * MIB;
/// Redis counts as far after so many writes in a row that each took so long.
const FAR: (u32, Duration) = (16, Duration::from_millis(1));
/// How long a report of `send_soon` waits for another.
const SOON: Duration = Duration::from_millis(3);

pub struct Reporter {
    pub stream: StreamName,
    /// With none, entries are neither numbered nor kept: a manager that gets no pings could not confirm them.
    sender: Option<ExecutorId>,
    outbox: Mutex<Outbox>,
    to_write: Notify,
    to_write_soon: Notify,
    slow_writes: AtomicU32,
    /// An entry has been accepted or confirmed.
    advanced: Notify,
}

impl Reporter {
    pub fn new(stream: StreamName, sender: Option<ExecutorId>) -> Self {
        let (outbox, to_write, to_write_soon, slow_writes, advanced) = Default::default();
        Self { stream, sender, outbox, to_write, to_write_soon, slow_writes, advanced }
    }

    /// Queues a report, and gives the number of its entry.
    pub fn send(&self, report: &Message) -> u64 {
        let report = report.encode();
        let seq = lock(&self.outbox).push(&report);
        self.to_write.notify_one();
        seq
    }

    /// The same for a report that nothing waits for. Only one write is under way at a time, so one that began now would
    /// hold up the report that follows.
    pub fn send_soon(&self, report: &Message) {
        lock(&self.outbox).push(&report.encode());
        self.to_write_soon.notify_one();
    }

    pub fn is_far(&self) -> bool {
        self.slow_writes.load(Ordering::Relaxed) >= FAR.0
    }

    pub fn confirm(&self, seq: u64, resend: bool) {
        let mut outbox = lock(&self.outbox);
        outbox.confirm(seq);
        if resend {
            outbox.rewind(seq);
            self.to_write.notify_one();
        }
        self.advanced.notify_waiters();
    }

    /// The last entry that Redis has accepted, and the last that the manager has confirmed.
    pub fn accepted_and_confirmed(&self) -> (u64, u64) {
        let outbox = lock(&self.outbox);
        (outbox.accepted, outbox.confirmed)
    }

    pub fn has_room(&self) -> bool {
        lock(&self.outbox).bytes <= MOST_UNCONFIRMED
    }

    pub async fn room(&self) {
        self.until(|outbox| outbox.bytes <= MOST_UNCONFIRMED).await;
    }

    /// Waits until Redis has the entry `seq`.
    pub async fn accepted(&self, seq: u64) {
        self.until(|outbox| outbox.accepted >= seq).await;
    }

    /// Waits until every report is confirmed.
    pub async fn settled(&self) {
        self.until(|outbox| outbox.bytes == 0).await;
    }

    async fn until(&self, holds: impl Fn(&Outbox) -> bool) {
        loop {
            let advanced = self.advanced.notified();
            if holds(&lock(&self.outbox)) {
                return;
            }
            advanced.await;
        }
    }

    pub async fn write(self: Arc<Self>, mut link: Link) {
        let mut outage = Outage::new("send reports");
        loop {
            let (bodies, last) = lock(&self.outbox).next_write(self.sender.as_ref());
            if bodies.is_empty() {
                tokio::select! {
                    biased;
                    () = self.to_write.notified() => {}
                    () = self.to_write_soon.notified() => drop(tokio::time::timeout(SOON, self.to_write.notified()).await),
                }
                continue;
            }
            let entry = |body| Outgoing { stream: self.stream.clone(), body, keep: Keep::UntilHandled };
            let entries: Vec<_> = bodies.into_iter().map(entry).collect();
            let began = Instant::now();
            match link.append(&entries).await {
                Ok(_) => {
                    let before = self.slow_writes.load(Ordering::Relaxed).min(FAR.0);
                    self.slow_writes.store(if began.elapsed() >= FAR.1 { before + 1 } else { 0 }, Ordering::Relaxed);
                    outage.succeeded();
                    self.note_accepted(last);
                }
                Err(error) => {
                    lock(&self.outbox).rewind(last - entries.len() as u64);
                    tokio::time::sleep(outage.failed(&error)).await;
                }
            }
        }
    }

    fn note_accepted(&self, seq: u64) {
        let mut outbox = lock(&self.outbox);
        outbox.accepted = outbox.accepted.max(seq);
        if self.sender.is_none() {
            outbox.confirm(seq);
        }
        self.advanced.notify_waiters();
    }
}
