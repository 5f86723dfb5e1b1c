//! The stream operations within one process, for the embedded mode. Each stream has one consumer group.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::sync::Notify;

use super::{Consumer, Entry, EntryId, Keep, Outgoing};
use crate::Timestamp;

#[derive(Default)]
pub(super) struct Hub(Mutex<HashMap<String, Stream>>);

#[derive(Default)]
struct Stream {
    entries: BTreeMap<EntryId, Vec<u8>>,
    last: EntryId,
    delivered: EntryId,
    added: Arc<Notify>,
}

impl Stream {
    fn after(&self, after: EntryId) -> impl Iterator<Item = Entry> {
        self.entries.range(after.next()..).map(|(id, body)| Entry { id: *id, body: body.clone() })
    }

    fn pop(&mut self, count: usize) -> Vec<Entry> {
        std::iter::from_fn(|| self.entries.pop_first()).take(count).map(|(id, body)| Entry { id, body }).collect()
    }
}

pub(super) struct MemoryLink(pub Arc<Hub>);

impl MemoryLink {
    fn with<T>(&self, name: &str, act: impl FnOnce(&mut Stream) -> T) -> T {
        let mut streams = crate::lock(&self.0.0);
        match streams.get_mut(name) {
            Some(stream) => act(stream),
            // Ids start from the time, as in Redis, so that they are not used again after a restart.
            None => act(streams.entry(name.to_owned()).or_insert_with(|| Stream {
                last: EntryId(Timestamp::now().millis().unsigned_abs(), 0),
                ..Stream::default()
            })),
        }
    }

    async fn wait_for(&self, name: &str, wait: Duration, get: impl Fn(&mut Stream) -> Vec<Entry>) -> Vec<Entry> {
        let deadline = tokio::time::Instant::now() + wait;
        loop {
            let added = self.with(name, |stream| stream.added.clone());
            let added = added.notified();
            let entries = self.with(name, |stream| {
                let entries = get(stream);
                stream.delivered = entries.last().map_or(stream.delivered, |last| last.id);
                entries
            });
            if !entries.is_empty() || tokio::time::timeout_at(deadline, added).await.is_err() {
                return entries;
            }
        }
    }

    pub async fn append(&self, entries: &[Outgoing]) -> EntryId {
        let add = |run: &[Outgoing]| {
            self.with(&run[0].stream, |stream| {
                for entry in run {
                    stream.last = stream.last.next();
                    stream.entries.insert(stream.last, entry.body.clone().into_bytes());
                    if matches!(entry.keep, Keep::Newest(most) | Keep::Inbox(most) if stream.entries.len() > most) {
                        stream.entries.pop_first();
                    }
                }
                stream.added.notify_waiters();
                stream.last
            })
        };
        entries.chunk_by(|a, b| a.stream == b.stream).fold(EntryId::default(), |_, run| add(run))
    }

    pub async fn take(&self, consumer: &Consumer, count: usize, wait: Duration) -> Vec<Entry> {
        self.wait_for(&consumer.stream, wait, |stream| stream.pop(count)).await
    }

    pub async fn read(&self, consumer: &Consumer, count: usize, wait: Duration) -> Vec<Entry> {
        self.wait_for(&consumer.stream, wait, |stream| stream.after(stream.delivered).take(count).collect()).await
    }

    pub async fn pending(&self, consumer: &Consumer, after: EntryId, count: usize) -> Vec<Entry> {
        self.with(&consumer.stream, |stream| {
            stream.after(after).take_while(|entry| entry.id <= stream.delivered).take(count).collect()
        })
    }

    pub async fn acknowledge(&self, consumer: &Consumer, ids: &[EntryId]) {
        self.remove(&consumer.stream, ids).await;
    }

    pub async fn drain(&self, stream: &str, wait: Duration) -> Vec<Entry> {
        self.wait_for(stream, wait, |stream| stream.pop(usize::MAX)).await
    }

    pub async fn range(&self, stream: &str, after: EntryId, count: usize) -> Vec<Entry> {
        self.with(stream, |stream| stream.after(after).take(count).collect())
    }

    pub async fn remove(&self, stream: &str, ids: &[EntryId]) {
        self.with(stream, |stream| ids.iter().for_each(|id| drop(stream.entries.remove(id))));
    }

    pub async fn trim_delivered(&self, stream: &str) -> EntryId {
        self.with(stream, |stream| {
            stream.entries = stream.entries.split_off(&stream.delivered.next());
            stream.delivered
        })
    }

    /// Consumers are not recorded, so there is nothing to forget.
    pub async fn forget_consumers(&self, _stream: &str, _gone: &(dyn Fn(&str) -> bool + Sync)) {}

    pub async fn delete(&self, stream: &str) {
        crate::lock(&self.0.0).remove(stream);
    }
}
