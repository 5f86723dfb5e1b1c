//! Passes what tasks emit to their readers as it comes from Redis, ahead of the loop and of any commit.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Instant,
};

use baton_shared::{
    TaskId,
    api::Progress,
    json,
    limits::LIVE_BYTES,
    lock,
    streams::{Keep, Link, Outgoing},
    wire::{Chunk, LiveOutput, Message, StreamName},
};
use tokio::sync::broadcast;

use super::publisher::{STANDBY_LIFE, STANDBYS};

/// A reader who falls so far behind goes on from SQL. So one who has stopped costs at most this many of `LIVE_BYTES`.
const BACKLOG: usize = 128;

pub enum News {
    Entries(Chunk),
    /// Too many to pass on. They end with this id, and will soon be stored.
    Large(u64),
    Progress(Progress),
}

#[derive(Default)]
pub struct Live(Mutex<HashMap<TaskId, broadcast::Sender<Arc<News>>>>);

pub struct Following<'a> {
    live: &'a Live,
    id: TaskId,
    pub news: broadcast::Receiver<Arc<News>>,
}

/// The task that a message has news of, if it is such a message.
fn subject(message: &Message) -> Option<&TaskId> {
    match message {
        Message::LiveOutput(live) => Some(&live.task_id),
        Message::WriteOutput(written) => Some(&written.task_id),
        Message::Progress(report) => Some(&report.task_id),
        _ => None,
    }
}

impl Live {
    pub fn follow(&self, id: &TaskId) -> Following<'_> {
        let news = lock(&self.0).entry(id.clone()).or_insert_with(|| broadcast::Sender::new(BACKLOG)).subscribe();
        Following { live: self, id: id.clone(), news }
    }

    pub fn hear(&self, message: &Message) {
        let Some(readers) = subject(message).and_then(|id| lock(&self.0).get(id).cloned()) else { return };
        let entries = |chunk: &Chunk| match chunk.size() > LIVE_BYTES {
            true => News::Large(chunk.last()),
            false => News::Entries(chunk.clone()),
        };
        let _ = readers.send(Arc::new(match message {
            Message::LiveOutput(live) => entries(&live.chunk),
            Message::WriteOutput(written) => entries(&written.chunk),
            Message::Progress(report) if report.progress.message.len() <= LIVE_BYTES => {
                News::Progress(report.progress.clone())
            }
            _ => return,
        }));
    }
}

impl Drop for Following<'_> {
    fn drop(&mut self) {
        let mut all = lock(&self.live.0);
        if all.get(&self.id).is_some_and(|readers| readers.receiver_count() == 1) {
            all.remove(&self.id);
        }
        // Under the lock, so that two who leave at once cannot each count the other.
        self.news = broadcast::channel(1).1;
    }
}

/// Sends the same news on to the managers that do not read the leader's stream.
#[derive(Default)]
pub struct Relay {
    /// When each last asked.
    standbys: HashMap<StreamName, Instant>,
    unsent: Vec<String>,
}

impl Relay {
    /// `own` is the name that all the inboxes of this manager's standbys begin with.
    pub fn hear(&mut self, message: &Message, own: &str) {
        match message {
            Message::Standby(standby) if standby.inbox.starts_with(own) && self.standbys.len() < STANDBYS => {
                self.standbys.insert(standby.inbox.as_str().into(), Instant::now());
            }
            _ if self.standbys.is_empty() => {}
            Message::WriteOutput(written) => {
                let chunk = match written.chunk.size() > LIVE_BYTES {
                    // Its last id is enough to have readers look in SQL.
                    true => Chunk { after: written.chunk.last(), entries: Vec::new() },
                    false => written.chunk.clone(),
                };
                let live = LiveOutput { task_id: written.task_id.clone(), chunk };
                self.unsent.push(json::to_text(&Message::LiveOutput(Box::new(live))));
            }
            Message::LiveOutput(_) | Message::Progress(_) => self.unsent.push(json::to_text(message)),
            _ => {}
        }
    }

    /// What is lost here, readers find in SQL.
    pub async fn send(&mut self, link: &mut Link) {
        self.standbys.retain(|_, asked| asked.elapsed() < STANDBY_LIFE);
        if !self.unsent.is_empty() {
            let body = format!("[{}]", std::mem::take(&mut self.unsent).join(","));
            let copy =
                |inbox: &StreamName| Outgoing { stream: inbox.clone(), body: body.clone(), keep: Keep::Inbox(256) };
            let _ = link.append(&Vec::from_iter(self.standbys.keys().map(copy))).await;
        }
    }
}
