//! The requests that wait for a task to end. They are woken by its end, and share what is read and written for them.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{
        Arc, Mutex, MutexGuard, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use axum::body::Bytes;
use baton_shared::{
    TaskId,
    api::{self, Change},
    json,
};
use tokio::{sync::watch, time::Instant};

use super::Node;
use crate::lifecycle::Refusal;

/// No change tells of a deletion, and some are missed in a takeover. So SQL is asked about all awaited tasks at once, at
/// most this often and for a small part of the time.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const PAUSE_FACTOR: u32 = 50;
const CHECKED_AT_ONCE: usize = 1_000;
/// How many tasks are remembered as not yet ended, and how long a request waits for the end of one before it reads it.
const RECENT: usize = 32;
const QUICK_END: Duration = Duration::from_millis(50);

/// A task as a reply shows it.
pub struct Shown {
    pub task: api::Task,
    text: OnceLock<Bytes>,
}

impl Shown {
    pub fn new(task: api::Task) -> Arc<Self> {
        Arc::new(Self { task, text: OnceLock::new() })
    }

    pub fn json(&self) -> Bytes {
        self.text.get_or_init(|| json::to_text(&self.task).into()).clone()
    }
}

/// The task that has ended, if the leader had it at hand.
type Ended = Option<Arc<Shown>>;

struct Awaited {
    ended: watch::Sender<Ended>,
    /// The last read of it, and when that began. It is locked during the next.
    last_read: tokio::sync::Mutex<Option<(Instant, Arc<Shown>)>>,
}

#[derive(Default)]
pub struct Waiters {
    all: Mutex<HashMap<TaskId, Arc<Awaited>>>,
    /// The last tasks that have changed without ending, while commits are small.
    recent: Mutex<VecDeque<TaskId>>,
    added: AtomicU64,
}

impl Waiters {
    fn all(&self) -> MutexGuard<'_, HashMap<TaskId, Arc<Awaited>>> {
        baton_shared::lock(&self.all)
    }

    /// How many waits have ever begun.
    pub fn added(&self) -> u64 {
        self.added.load(Ordering::Relaxed)
    }

    fn remember(&self, changes: &[Change]) {
        let mut recent = baton_shared::lock(&self.recent);
        if changes.len() > RECENT {
            return recent.clear();
        }
        for change in changes {
            recent.retain(|id| *id != change.task_id);
            if !change.done {
                recent.push_front(change.task_id.clone());
            }
        }
        recent.truncate(RECENT);
    }

    pub fn wait_for(&self, id: &TaskId) -> bool {
        self.all().contains_key(id)
    }

    /// Wakes those who wait for a task that `changes` end, and hands it to them if it is among `tasks`.
    pub fn ended(&self, tasks: Vec<api::Task>, changes: &[Change]) {
        // First, so that a waiter who still finds its task among the recent ones will be woken below.
        self.remember(changes);
        let all = self.all();
        let mut tasks: HashMap<_, _> = tasks.into_iter().map(|task| (task.id.clone(), Shown::new(task))).collect();
        for change in changes.iter().filter(|change| change.done) {
            all.get(&change.task_id).map(|awaited| awaited.ended.send_replace(tasks.remove(&change.task_id)));
        }
    }

    pub fn add(&self, id: &TaskId) -> Waiter<'_> {
        self.added.fetch_add(1, Ordering::Relaxed);
        let new = || Arc::new(Awaited { ended: watch::Sender::new(None), last_read: Default::default() });
        let awaited = self.all().entry(id.clone()).or_insert_with(new).clone();
        Waiter { waiters: self, id: id.clone(), ended: awaited.ended.subscribe(), awaited: Some(awaited) }
    }
}

/// Wakes those whose task has gone, or has ended with no word of it.
pub async fn check_on_all(node: Arc<Node>) {
    let mut pause = CHECK_EVERY;
    loop {
        tokio::time::sleep(pause).await;
        let (began, ids) = (Instant::now(), Vec::from_iter(node.waiters.all().keys().cloned()));
        for ids in ids.chunks(CHECKED_AT_ONCE) {
            let Ok(open) = async { node.reader().await?.still_open(ids).await }.await else { break };
            let (open, all) = (HashSet::<_>::from_iter(open), node.waiters.all());
            for awaited in ids.iter().filter(|id| !open.contains(*id)).filter_map(|id| all.get(id)) {
                awaited.ended.send_replace(None);
            }
        }
        pause = (began.elapsed() * PAUSE_FACTOR).clamp(CHECK_EVERY, 5 * CHECK_EVERY);
    }
}

pub struct Waiter<'a> {
    waiters: &'a Waiters,
    id: TaskId,
    ended: watch::Receiver<Ended>,
    /// Taken when it is dropped.
    awaited: Option<Arc<Awaited>>,
}

impl Waiter<'_> {
    /// With none, the task may have ended, and is to be read.
    pub async fn woken(&mut self) -> Ended {
        self.ended.changed().await.ok()?;
        self.ended.borrow_and_update().clone()
    }

    /// Its end, if it has just been submitted and ends soon. That takes no read.
    pub async fn quick_end(&mut self, wait: Duration) -> Ended {
        if wait < QUICK_END || !baton_shared::lock(&self.waiters.recent).contains(&self.id) {
            return None;
        }
        tokio::time::timeout(QUICK_END, self.woken()).await.ok()?
    }

    /// The task as it was at some moment from `since` on.
    pub async fn read(&self, node: &Node, since: Instant) -> Result<Arc<Shown>, Refusal> {
        let mut last = self.awaited.as_ref().ok_or(Refusal::Stale)?.last_read.lock().await;
        if let Some((_, shown)) = last.as_ref().filter(|(began, _)| *began >= since) {
            return Ok(shown.clone());
        }
        let began = Instant::now();
        // Boxed, so that a request holds room for it only while it reads, and not while it waits.
        let task = Box::pin(async { node.reader().await?.task(&self.id).await }).await?;
        let task = task.ok_or_else(|| Refusal::no_task(&self.id))?;
        Ok(last.insert((began, Shown::new(task.view()))).1.clone())
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut all = self.waiters.all();
        self.awaited = None;
        if all.get(&self.id).is_some_and(|awaited| Arc::strong_count(awaited) == 1) {
            all.remove(&self.id);
        }
    }
}
