//! A manager without the lease: it passes requests to the leader through SQL, and hears of changes through Redis.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use baton_shared::{
    Label, json,
    outage::Outage,
    streams::{Keep, Outgoing},
    wire::{self, Message},
};
use tokio::{
    sync::{Notify, Semaphore},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{Call, Node};
use crate::{
    lifecycle::Refusal,
    scheduler::{Reply, Request, UNREADABLE},
    store::AuditRow,
};

/// Long enough to outlast a takeover with the default lease.
const REPLY_TIMEOUT: Duration = Duration::from_secs(20);
const FORWARDED_AT_ONCE: usize = 4_096;
const ASK_EVERY: Duration = Duration::from_secs(1);

pub struct Standby {
    node: Arc<Node>,
    nudge: Arc<Notify>,
    room: Arc<Semaphore>,
    _background: JoinSet<()>,
}

impl Standby {
    pub fn start(node: &Arc<Node>) -> Self {
        tracing::info!("another manager holds the lease; standing by");
        let inbox = Label::unchecked(&format!("{}.{:016x}", node.settings.reply_to, fastrand::u64(..)));
        let (nudge, mut background) = (Arc::new(Notify::new()), JoinSet::new());
        background.spawn(ask(node.clone(), inbox.clone(), nudge.clone()));
        background.spawn(relay(node.clone(), inbox));
        Self { node: node.clone(), nudge, room: Arc::new(Semaphore::new(FORWARDED_AT_ONCE)), _background: background }
    }

    /// The call outlives this role: if this manager takes the lease meanwhile, it serves the request itself.
    pub fn forward(&self, Call { request, reply }: Call) {
        let (node, nudge, place) = (self.node.clone(), self.nudge.clone(), self.room.clone().try_acquire_owned());
        tokio::spawn(async move {
            let outcome = match place {
                Ok(_) => forward_to_any_version(&node, &request, &nudge).await,
                Err(_) => Err(Refusal::Unavailable("too many requests are waiting for the leading manager".to_owned())),
            };
            let _ = reply.send(outcome);
            drop(place);
        });
    }
}

/// In an upgrade, the leader may know nothing of the audit log. The entry then follows its change.
async fn forward_to_any_version(node: &Node, request: &Request, nudge: &Notify) -> Result<Reply, Refusal> {
    match (forward(node, request, nudge).await, request) {
        (Err(Refusal::Unavailable(cause)), Request::Audited(entry, request)) if cause.starts_with(UNREADABLE) => {
            let reply = forward(node, request, nudge).await?;
            let count = if let Reply::Count(count) = reply { count } else { 1 };
            let entry = AuditRow { at: node.clocks.read().wall, count, ..*entry.clone() };
            if let Err(error) = async { node.reader().await?.add_entry(&entry).await }.await {
                tracing::error!(actor = %entry.actor, action = %entry.action, %error, "a change is not in the audit log");
            }
            Ok(reply)
        }
        (outcome, _) => outcome,
    }
}

async fn forward(node: &Node, request: &Request, nudge: &Notify) -> Result<Reply, Refusal> {
    let id = uuid::Uuid::now_v7().to_string();
    node.reader().await?.leave_request(&id, &json::to_text(request)).await?;
    nudge.notify_one();
    let started = Instant::now();
    let reply = loop {
        sleep((started.elapsed() / 4).clamp(Duration::from_millis(1), Duration::from_millis(100))).await;
        let reply = async { node.reader().await?.read_reply(&id).await }.await.ok().flatten();
        if reply.is_some() || started.elapsed() > REPLY_TIMEOUT || node.shutdown.hurry.is_cancelled() {
            break reply;
        }
    };
    // If this fails the leader prunes the row.
    let _ = async { node.reader().await?.remove_request(&id).await }.await;
    let silent = "no leading manager answered in time, so the request may or may not have been carried out";
    let reply = reply.ok_or_else(|| Refusal::Unavailable(silent.to_owned()))?;
    json::parse(&reply)
        .map_err(|error| Refusal::Unavailable(format!("the leading manager's reply cannot be read: {error}")))?
}

/// Only hastens the leader, which also looks for requests by itself.
async fn ask(node: Arc<Node>, inbox: Label, nudge: Arc<Notify>) {
    let (mut link, mut outage) = (node.streams.link(), Outage::new("write to Redis"));
    let body = Message::Standby(wire::Standby { inbox }).encode();
    let entry = [Outgoing { stream: node.settings.reply_to.clone(), body, keep: Keep::UntilHandled }];
    loop {
        let outcome = link.append(&entry).await;
        node.health.has_redis.store(outcome.is_ok(), Ordering::Relaxed);
        match outcome {
            Ok(_) => outage.succeeded(),
            Err(error) => sleep(outage.failed(&error)).await,
        }
        let _ = timeout(ASK_EVERY, nudge.notified()).await;
    }
}

async fn relay(node: Arc<Node>, inbox: Label) {
    let (mut link, mut outage) = (node.streams.link(), Outage::new("read from Redis"));
    // The epoch, and how many of its changes have come.
    let mut position = None::<(i64, u64)>;
    loop {
        let entries = match link.drain(&inbox, Duration::from_secs(1)).await {
            Ok(entries) => entries,
            Err(error) => {
                sleep(outage.failed(&error)).await;
                continue;
            }
        };
        outage.succeeded();
        for message in entries.iter().flat_map(|entry| wire::decode(&entry.body)) {
            message.iter().for_each(|message| node.live.hear(message));
            let Ok(Message::Changes(batch)) = message else { continue };
            let expected = position.map_or(batch.after, |(epoch, count)| if epoch == batch.epoch { count } else { 0 });
            if position.is_some_and(|position| (batch.epoch, batch.after) < position) {
                continue;
            }
            position = Some((batch.epoch, batch.after.saturating_add(batch.changes.len() as u64)));
            node.events.skip(batch.after.saturating_sub(expected));
            node.events.publish(&batch.changes);
            node.waiters.ended(Vec::new(), &batch.changes);
        }
    }
}
