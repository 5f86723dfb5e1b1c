//! Carries a cycle's output to Redis, apart from the loop: submissions go on while Redis is away.
//!
//! Nothing is tried twice, since an entry that was added after all would then run twice. What is lost here, a stream check
//! finds and sends again under a new attempt.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use baton_shared::{
    api::Change,
    json,
    outage::Outage,
    streams::{EntryId, Keep, Link, Outgoing, Result},
    wire::{self, Changes, Message, StreamName},
};
use tokio::{sync::mpsc, task::JoinSet};

use super::{Node, listener::Batch};
use crate::scheduler::{AttemptId, Findings, Input, Output, StreamCheck};

/// Cycles whose output may wait.
const BACKLOG: usize = 1_024;
const MONITOR_LENGTH: usize = 10_000;
/// A manager without the lease is sent changes for this long after it last asked.
pub const STANDBY_LIFE: Duration = Duration::from_secs(5);
pub const STANDBYS: usize = 64;
const LARGE_ENTRY: usize = 1 << 20;

pub struct Publisher {
    outputs: Option<mpsc::Sender<Output>>,
    /// Its one task, which stops when this is dropped.
    task: JoinSet<()>,
    node: Arc<Node>,
    epoch: i64,
    standbys: HashMap<StreamName, Instant>,
    /// Changes so far in this term.
    changes: u64,
}

impl Publisher {
    pub fn start(node: Arc<Node>, epoch: i64, events: mpsc::Sender<Batch>) -> Self {
        let (outputs, queue) = mpsc::channel(BACKLOG);
        let task = JoinSet::from_iter([publish(node.clone(), queue, events)]);
        Self { outputs: Some(outputs), task, node, epoch, standbys: HashMap::new(), changes: 0 }
    }

    pub fn send(&mut self, mut output: Output) {
        for inbox in std::mem::take(&mut output.standbys) {
            let is_ours = inbox.starts_with(&*self.node.settings.reply_to);
            if is_ours && (self.standbys.len() < STANDBYS || self.standbys.contains_key(&inbox)) {
                self.standbys.insert(inbox, Instant::now());
            }
        }
        self.standbys.retain(|_, asked| asked.elapsed() < STANDBY_LIFE);
        self.announce(std::mem::take(&mut output.changes), &mut output.entries);
        let is_idle = output.entries.is_empty()
            && output.stream_checks.is_empty()
            && output.receipts.is_empty()
            && output.dead_streams.is_empty();
        if !is_idle && let Some(outputs) = &self.outputs {
            let _ = outputs.try_send(output);
        }
    }

    fn announce(&mut self, changes: Vec<Change>, entries: &mut Vec<Outgoing>) {
        for batch in changes.chunks(1_000) {
            if !self.standbys.is_empty() {
                let body =
                    Message::Changes(Changes { epoch: self.epoch, after: self.changes, changes: batch.to_vec() })
                        .encode();
                let copies = self.standbys.keys().map(|inbox| Outgoing {
                    stream: inbox.clone(),
                    body: body.clone(),
                    keep: Keep::Inbox(256),
                });
                entries.extend(copies);
            }
            self.changes += batch.len() as u64;
        }
        if let Some(stream) = &self.node.monitor {
            let bodies = changes.into_iter().map(|change| Message::StatusChanged(change).encode());
            entries.extend(bodies.map(|body| Outgoing {
                stream: stream.clone(),
                body,
                keep: Keep::Newest(MONITOR_LENGTH),
            }));
        }
    }

    /// Waits until all that was sent has been tried.
    pub async fn finish(&mut self) {
        self.outputs = None;
        self.task.join_next().await;
    }
}

async fn publish(node: Arc<Node>, mut queue: mpsc::Receiver<Output>, events: mpsc::Sender<Batch>) {
    let (mut link, mut outage) = (node.streams.link(), Outage::new("write to Redis"));
    while let Some(mut output) = queue.recv().await {
        // A stream check knows only of the entries before it, and would take later ones for unwanted ones.
        while output.stream_checks.is_empty()
            && output.entries.len() < 10_000
            && let Ok(next) = queue.try_recv()
        {
            output.entries.extend(next.entries);
            output.dead_streams.extend(next.dead_streams);
            output.receipts.extend(next.receipts);
            output.stream_checks = next.stream_checks;
        }
        // A Redis that is out of memory refuses new entries, and only the rest can make room in it.
        let appended = link.append(&output.entries).await;
        if appended.is_err() {
            report_oversized(&node, &mut link, &output.entries, &events).await;
        }
        match appended.and(acknowledge_and_check(&node, &mut link, output, &events).await) {
            Ok(()) => outage.succeeded(),
            Err(error) => {
                let _ = events.send(Input::Outage.into()).await;
                tokio::time::sleep(outage.failed(&error)).await;
            }
        }
    }
}

/// An entry that Redis can never hold would be sent again for ever, and each time cost the others their turn.
async fn report_oversized(node: &Node, link: &mut Link, entries: &[Outgoing], events: &mpsc::Sender<Batch>) {
    let large: Vec<_> = entries.iter().filter(|entry| entry.body.len() > LARGE_ENTRY).collect();
    let Some(most) = (if large.is_empty() { None } else { link.max_memory().await }) else { return };
    // Redis needs some memory for itself, and a large entry is first tried with one that is somewhat larger.
    for Outgoing { body, .. } in large.into_iter().filter(|entry| entry.body.len() / 4 * 5 > most) {
        let cause = format!(
            "with its steps and results it takes {} bytes to send, and Redis has a maxmemory of {most}. Raise that, and retry it",
            body.len()
        );
        for attempt in own_attempts(body.as_bytes(), &node.settings.reply_to) {
            let _ = events.send(Input::Oversized(attempt, cause.clone()).into()).await;
        }
    }
}

async fn acknowledge_and_check(
    node: &Node,
    link: &mut Link,
    output: Output,
    events: &mpsc::Sender<Batch>,
) -> Result<()> {
    for (index, source) in node.sources.iter().enumerate() {
        let ids: Vec<_> = output.receipts.iter().filter(|(of, _)| *of == index).map(|(_, id)| *id).collect();
        link.acknowledge(&source.consumer, &ids).await?;
    }
    for stream in output.dead_streams {
        link.delete(&stream).await?;
    }
    for check in output.stream_checks {
        let findings = check_stream(link, check, &node.settings.reply_to).await?;
        let _ = events.send(Input::StreamChecked(findings).into()).await;
    }
    Ok(())
}

/// Other managers may share the stream; their entries are left alone.
fn own_attempts(body: &[u8], own: &StreamName) -> Vec<AttemptId> {
    let attempt = |message| match message {
        Ok(Message::RunTask(run) | Message::ResumeTask(run) | Message::ResumeFunction(run)) if run.reply_to == *own => {
            Some((run.task_id, run.attempt))
        }
        _ => None,
    };
    wire::decode(body).into_iter().filter_map(attempt).collect()
}

/// One entry for each task, or for all that is left of a batch.
fn still_wanted_in(body: &[u8], wanted: &HashSet<AttemptId>) -> Vec<String> {
    let run = |message| match message {
        Message::RunTask(run) | Message::ResumeTask(run) | Message::ResumeFunction(run) => Some(run),
        _ => None,
    };
    let runs = wire::decode(body).into_iter().flatten().filter_map(run);
    let (items, others): (Vec<_>, Vec<_>) =
        runs.filter(|run| wanted.contains(&(run.task_id.clone(), run.attempt))).partition(|run| run.batch.is_some());
    let items: Vec<_> = items.into_iter().map(|run| run.into_message()).collect();
    let batch = (!items.is_empty()).then(|| json::to_text(&items));
    others.into_iter().map(|run| run.into_message().encode()).chain(batch).collect()
}

async fn check_stream(link: &mut Link, check: StreamCheck, own: &StreamName) -> Result<Findings> {
    let StreamCheck { app, stream, round, still_wanted, consumers } = check;
    link.trim_delivered(&stream).await?;
    let (mut present, mut unwanted, mut after) = (HashSet::new(), Vec::new(), EntryId::default());
    loop {
        const PAGE: usize = 256;
        let entries = link.range(&stream, after, PAGE).await?;
        for entry in &entries {
            after = entry.id;
            let attempts = own_attempts(&entry.body, own);
            if attempts.iter().all(|attempt| still_wanted.contains(attempt)) {
                present.extend(attempts);
            } else {
                unwanted.push((entry.id, attempts, still_wanted_in(&entry.body, &still_wanted)));
            }
        }
        if entries.len() < PAGE {
            break;
        }
    }
    let mut withdrawn = HashSet::new();
    if !unwanted.is_empty() {
        link.remove(&stream, &unwanted.iter().map(|(id, ..)| *id).collect::<Vec<_>>()).await?;
        let (delivered, mut rest) = (link.trim_delivered(&stream).await?, Vec::new());
        // A list can only be removed whole. If nobody has read it, what is still wanted of it goes back.
        for (_, attempts, bodies) in unwanted.into_iter().filter(|(id, ..)| *id > delivered) {
            for attempt in attempts {
                if still_wanted.contains(&attempt) { &mut present } else { &mut withdrawn }.insert(attempt);
            }
            let entry = |body| Outgoing { stream: stream.clone(), body, keep: Keep::UntilHandled };
            rest.extend(bodies.into_iter().map(entry));
        }
        link.append(&rest).await?;
    }
    if let Some(live) = consumers {
        link.forget_consumers(&stream, &|name| live.iter().all(|id| id.as_str() != name)).await?;
    }
    Ok(Findings { app, round, present, withdrawn })
}
