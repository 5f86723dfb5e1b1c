//! Tells the API's subscribers of committed changes.

use std::{
    fmt::Write,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
};

use axum::body::Bytes;
use baton_shared::{api::Change, json};
use futures_util::FutureExt;
use tokio::sync::broadcast;

/// A subscriber may fall `BATCHES` × `BATCH` changes behind before it misses any.
const BATCH: usize = 256;
const BATCHES: usize = 512;

pub struct EventFeed {
    batches: broadcast::Sender<Arc<Batch>>,
    count: AtomicU64,
}

pub struct Batch {
    /// How many changes came before it.
    before: u64,
    pub changes: Vec<Change>,
    /// As server-sent events, and where each ends. It is written once, for all who read it.
    text: OnceLock<(Bytes, Vec<usize>)>,
}

impl Batch {
    /// The events of the changes that `is_wanted`, in as few pieces as there can be.
    pub fn events(&self, is_wanted: impl Fn(&Change) -> bool) -> Vec<Bytes> {
        let (mut pieces, mut first) = (Vec::new(), None);
        for place in 0..=self.changes.len() {
            if self.changes.get(place).is_some_and(&is_wanted) {
                first.get_or_insert(place);
            } else if let Some(first) = first.take() {
                let (text, ends) = self.text.get_or_init(|| self.write());
                pieces.push(text.slice(first.checked_sub(1).map_or(0, |last| ends[last])..ends[place - 1]));
            }
        }
        pieces
    }

    fn write(&self) -> (Bytes, Vec<usize>) {
        let mut text = String::new();
        let write = |change| {
            let _ = write!(text, "event: status\ndata: {}\n\n", json::to_text(change));
            text.len()
        };
        let ends = self.changes.iter().map(write).collect();
        (text.into_bytes().into_boxed_slice().into(), ends)
    }
}

impl Default for EventFeed {
    fn default() -> Self {
        Self { batches: broadcast::Sender::new(BATCHES), count: AtomicU64::new(0) }
    }
}

impl EventFeed {
    pub fn publish(&self, changes: &[Change]) {
        for batch in changes.chunks(BATCH) {
            let before = self.count.fetch_add(batch.len() as u64, Ordering::Relaxed);
            if self.batches.receiver_count() > 0 {
                let _ = self.batches.send(Arc::new(Batch { before, changes: batch.into(), text: OnceLock::new() }));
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
}

pub struct Subscription {
    batches: broadcast::Receiver<Arc<Batch>>,
    next: u64,
}

impl Subscription {
    /// Resolves at a change that `is_it`, or at a gap that may have held one.
    pub async fn until(&mut self, is_it: impl Fn(&Change) -> bool) {
        while self.next().await.is_some_and(|(missed, batch)| missed == 0 && !batch.changes.iter().any(&is_it)) {}
    }

    /// The next changes, and how many were missed before them.
    pub async fn next(&mut self) -> Option<(u64, Arc<Batch>)> {
        loop {
            match self.batches.recv().await {
                Ok(batch) => {
                    let missed = batch.before.saturating_sub(self.next);
                    self.next = batch.before + batch.changes.len() as u64;
                    return Some((missed, batch));
                }
                Err(broadcast::error::RecvError::Lagged(_)) => {}
                Err(broadcast::error::RecvError::Closed) => return None,
            }
        }
    }

    /// The same, if they have come already.
    pub fn next_at_hand(&mut self) -> Option<(u64, Arc<Batch>)> {
        self.next().now_or_never()?
    }
}
