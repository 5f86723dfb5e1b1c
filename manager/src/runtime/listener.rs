//! Reads one of the manager's streams. An entry stays pending until its effects are committed.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use baton_shared::{
    Invalid, Json, TaskId, TaskSpec, json,
    outage::Outage,
    streams::{self, Entry, EntryId, Link},
    wire::{self, Message},
};
use sha2::{Digest, Sha256};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::{Node, Source, live::Relay};
use crate::scheduler::{Input, Submission};

const WAIT: Duration = Duration::from_millis(500);
/// Entries can be left pending by a lost reply or acknowledgement, or by a manager that did not yet know it was
/// deposed. One that is pending at two checks in a row is read again.
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// The same two for a stream that is quiet, since some Redis services charge for each command.
const QUIET_WAIT: Duration = Duration::from_millis(2_500);
const QUIET_CHECK_EVERY: Duration = Duration::from_secs(10);

/// The entries that have been read and not yet applied take no more than this, or are one batch.
pub const ROOM_BYTES: usize = 16 << 20;
/// Redis cannot be asked for a number of bytes. So a read asks for this many entries, and for twice as many as the last
/// only if that was full and its entries were small.
const FIRST_COUNT: usize = 4;
const SMALL_READ: usize = 1 << 20;

/// Inputs for the loop, and the room that they take.
pub struct Batch {
    pub inputs: Vec<Input>,
    pub room: Option<OwnedSemaphorePermit>,
}

impl From<Input> for Batch {
    fn from(input: Input) -> Self {
        Self { inputs: vec![input], room: None }
    }
}

struct Listener {
    room: Arc<Semaphore>,
    /// How many entries to ask for.
    count: usize,
    node: Arc<Node>,
    index: usize,
    source: Source,
    link: Link,
    relay: Relay,
    events: mpsc::Sender<Batch>,
    /// What was pending at the last check; with none, all that is pending is to be read.
    pending: Option<HashSet<EntryId>>,
    checked: Instant,
    /// When a read last found nothing.
    empty_at: Option<Instant>,
    complained: Option<Instant>,
}

pub async fn listen(node: Arc<Node>, index: usize, events: mpsc::Sender<Batch>, room: Arc<Semaphore>) {
    let (source, link) = (node.sources[index].clone(), node.streams.link());
    let mut listener = Listener {
        room,
        count: FIRST_COUNT.min(source.batch),
        node,
        index,
        source,
        link,
        relay: Relay::default(),
        events,
        pending: None,
        checked: Instant::now(),
        empty_at: None,
        complained: None,
    };
    let mut outage = Outage::new("read from Redis");
    loop {
        let outcome = listener.read().await;
        listener.node.health.has_redis.store(outcome.is_ok(), Ordering::Relaxed);
        if listener.link.created_group() || outcome.is_err() {
            let _ = listener.events.send(Input::Outage.into()).await;
        }
        match outcome {
            Ok(()) => outage.succeeded(),
            Err(error) => {
                listener.pending = None;
                tokio::time::sleep(outage.failed(&error)).await;
            }
        }
    }
}

impl Listener {
    async fn read(&mut self) -> streams::Result<()> {
        let is_quiet = self.empty_at.is_some_and(|at| at.elapsed() < 2 * QUIET_WAIT);
        let (wait, check_every) = if is_quiet { (QUIET_WAIT, QUIET_CHECK_EVERY) } else { (WAIT, CHECK_EVERY) };
        if self.pending.is_none() || self.checked.elapsed() >= check_every {
            return self.read_pending().await;
        }
        let entries = self.link.read(&self.source.consumer, self.count, wait).await?;
        if entries.is_empty() {
            self.empty_at = Some(Instant::now());
        }
        self.adjust_count(&entries);
        self.deliver(entries, false).await;
        Ok(())
    }

    async fn read_pending(&mut self) -> streams::Result<()> {
        let (mut seen, mut after) = (HashSet::new(), EntryId::default());
        loop {
            let mut entries = self.link.pending(&self.source.consumer, after, self.count).await?;
            self.adjust_count(&entries);
            let Some(last) = entries.last() else { break };
            after = last.id;
            seen.extend(entries.iter().map(|entry| entry.id));
            entries.retain(|entry| self.pending.as_ref().is_none_or(|before| before.contains(&entry.id)));
            self.deliver(entries, true).await;
        }
        (self.pending, self.checked) = (Some(seen), Instant::now());
        Ok(())
    }

    fn adjust_count(&mut self, entries: &[Entry]) {
        let may_grow = entries.len() >= self.count && size(entries) < SMALL_READ;
        self.count = if may_grow { 2 * self.count } else { FIRST_COUNT }.min(self.source.batch);
    }

    async fn deliver(&mut self, entries: Vec<Entry>, were_pending: bool) {
        let room = self.room.clone().acquire_many_owned(size(&entries).min(ROOM_BYTES) as u32).await.ok();
        let mut inputs = Vec::new();
        for entry in entries {
            let mut messages = Vec::new();
            // A pending entry that has been deleted, as each ping is by the next, is only to be acknowledged.
            let decoded = if were_pending && entry.body.is_empty() { Vec::new() } else { wire::decode(&entry.body) };
            for (place, message) in decoded.into_iter().enumerate() {
                match message {
                    Ok(Message::CreateTask(task)) => match self.creation(&task, entry.id, place) {
                        Ok(input) => inputs.push(input),
                        Err(error) => self.drop_message(entry.id, &error.within("create_task")),
                    },
                    Ok(other) if self.source.only_creates => {
                        self.drop_message(
                            entry.id,
                            &Invalid::at(other.method(), "a USER listener accepts only create_task"),
                        );
                    }
                    Ok(message) => {
                        self.node.live.hear(&message);
                        self.relay.hear(&message, &self.node.settings.reply_to);
                        messages.extend((!matches!(message, Message::LiveOutput(_))).then_some(message));
                    }
                    Err(error) => self.drop_message(entry.id, &error),
                }
            }
            inputs.push(Input::Entry((self.index, entry.id), messages));
        }
        self.relay.send(&mut self.link).await;
        if !inputs.is_empty() {
            let _ = self.events.send(Batch { inputs, room }).await;
        }
    }

    /// A task with no id gets one made from its entry's, so that reading the entry twice makes one task.
    fn creation(&self, task: &Json, entry: EntryId, place: usize) -> Result<Input, Invalid> {
        let mut spec = match TaskSpec::parse(task.text()) {
            Ok(spec) => spec,
            Err(error) => {
                let id = json::child(task.raw(), "id").and_then(|id| json::parse(id.get()).ok());
                return id.map(|id| Input::Reject(id, error.clone())).ok_or(error);
            }
        };
        let id = spec.id.take().unwrap_or_else(|| {
            let digest = Sha256::digest(format!("{} {entry} {place} {task}", self.source.consumer.stream));
            let random = digest.first_chunk().copied().unwrap_or_default();
            TaskId::unchecked(&uuid::Builder::from_unix_timestamp_millis(entry.0, &random).into_uuid().to_string())
        });
        spec.id = Some(id.clone());
        Ok(Input::Create(Box::new(Submission::new(spec, || id))))
    }

    fn drop_message(&mut self, entry: EntryId, cause: &Invalid) {
        let dropped = self.node.metrics.dropped_messages.inc() + 1;
        // The first few are all shown; a flood gets a line a second.
        if dropped <= 20 || self.complained.is_none_or(|at| at.elapsed() >= Duration::from_secs(1)) {
            self.complained = Some(Instant::now());
            tracing::warn!(stream = %self.source.consumer.stream, %entry, cause = ?cause.to_string(), dropped, "dropped a message");
        }
    }
}

fn size(entries: &[Entry]) -> usize {
    entries.iter().map(|entry| entry.body.len()).sum()
}
