//! The tasks that are in memory: all that are in flight, and any other only for the cycle that touches it.
//!
//! Every change goes through [`WorkingSet::update`], which compares where the task was counted before and after, and
//! keeps the ready queues, the applications' counts, the permits and the unique keys in step. So no rule has to.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    time::Duration,
};

use baton_shared::{AppName, Label, Status, TaskId, Timestamp};

use super::{
    apps::{App, Stored},
    permits::Permits,
    ready_queues::ReadyQueues,
};
use crate::{
    lifecycle::{Attempt, AttemptState, Queue, Refusal, Target, Task},
    store::{Counted, Place, Position, StoredSummary},
};

/// How long a `_MAP_` stays in memory after it was last touched.
const MAP_CACHE_LIFE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct WorkingSet {
    now: Moment,
    entries: foldhash::HashMap<TaskId, Entry>,
    /// Entries that this cycle has loaded or changed, and those that still have changes to write.
    touched: Vec<TaskId>,
    /// The ids and unique keys that this cycle has looked for in SQL.
    ids_looked_up: HashSet<TaskId>,
    keys_looked_up: HashSet<Label>,

    /// The tasks that have an open attempt, by `seq`.
    in_flight: BTreeMap<i64, TaskId>,
    unique_keys: HashMap<Label, TaskId>,
    queues: ReadyQueues,
    apps: BTreeMap<AppName, App>,
    permits: Permits,
    /// Applications whose streams hold tasks that are no longer wanted there.
    withdrawals: BTreeSet<AppName>,
    /// How long each task that began in this cycle had been due.
    waits: Vec<(AppName, Duration)>,
}

/// One time, on each of the three clocks.
#[derive(Debug, Clone, Copy, Default)]
pub struct Moment {
    pub wall: Timestamp,
    pub steady: Duration,
    pub liveness: Duration,
}

/// A task that has an open attempt.
#[derive(Clone, Copy)]
pub struct InFlight<'a> {
    pub task: &'a Task,
    pub attempt: &'a Attempt,
    /// When the attempt was last queued, begun, stopped or extended.
    pub since: Moment,
    pub missing: Option<Missing>,
}

/// A stream check has found that a queued task is not on its stream.
#[derive(Clone, Copy)]
pub struct Missing {
    /// That of the check.
    pub round: u64,
    /// The first tick after it.
    pub tick: u64,
}

pub(super) struct Entry {
    pub task: Box<Task>,
    /// None until it has a row.
    pub saved: Option<Saved>,
    pub dirty: Dirty,
    pub deleted: Deleted,
    is_touched: bool,
    /// When its attempt last changed, or with no attempt the task itself.
    since: Moment,
    missing: Option<Missing>,
}

/// What its row holds.
#[derive(Debug, Clone, Default)]
pub(super) struct Saved {
    pub counted_as: Option<Counted>,
    /// None until this manager has written the row.
    pub place: Option<Place>,
    /// How many results are in the row, and how many are stored in all.
    pub inline: usize,
    pub results: usize,
}

/// When it must be written.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Dirty {
    No,
    /// It has only moved on within its attempt.
    AtFlush,
    Now,
}

/// Whether this cycle has deleted it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Deleted {
    No,
    Yes,
    /// And then a new task has taken its id.
    AndReplaced,
}

/// Everywhere that a task is counted.
#[derive(Default, PartialEq)]
struct Indexed {
    queue: Option<(Queue, Position)>,
    attempt: Option<IndexedAttempt>,
    permit: Option<Label>,
    unique_key: Option<Label>,
}

#[derive(PartialEq)]
struct IndexedAttempt {
    app: AppName,
    seq: i64,
    number: u32,
    is_begun: bool,
    state: AttemptState,
    renewals: u64,
}

fn position(task: &Task) -> Position {
    (task.due.millis(), task.seq)
}

impl Indexed {
    fn of(task: &Task) -> Self {
        Self {
            queue: task.queue.clone().map(|queue| (queue, position(task))),
            attempt: task.open_attempt.as_ref().map(|attempt| IndexedAttempt {
                app: attempt.app.clone(),
                seq: task.seq,
                number: task.attempt,
                is_begun: attempt.owner.is_some(),
                state: attempt.state,
                renewals: attempt.claim.as_ref().map_or(0, |claim| claim.renewals),
            }),
            permit: task.held_key().cloned(),
            unique_key: task.unique_key().cloned(),
        }
    }

    fn is_begun(&self) -> bool {
        self.attempt.as_ref().is_some_and(|attempt| attempt.is_begun)
    }
}

/// What the rest of the scheduler may see.
impl WorkingSet {
    pub fn get(&self, id: &str) -> Option<&Task> {
        self.entries.get(id).filter(|entry| entry.deleted != Deleted::Yes).map(|entry| &*entry.task)
    }

    pub fn get_even_if_deleted(&self, id: &str) -> Option<&Task> {
        self.entries.get(id).map(|entry| &*entry.task)
    }

    pub fn all(&self) -> impl Iterator<Item = &Task> {
        self.entries.values().map(|entry| &*entry.task)
    }

    pub fn attempt_of(&self, id: &TaskId) -> Option<InFlight<'_>> {
        let Entry { task, since, missing, .. } = self.entries.get(id)?;
        Some(InFlight { task, attempt: task.open_attempt.as_ref()?, since: *since, missing: *missing })
    }

    /// In order of submission.
    pub fn in_flight(&self) -> impl DoubleEndedIterator<Item = InFlight<'_>> {
        self.in_flight.values().filter_map(|id| self.attempt_of(id))
    }

    /// Those in flight that no executor has begun.
    pub fn not_begun(&self) -> impl DoubleEndedIterator<Item = InFlight<'_>> {
        self.in_flight().filter(|queued| queued.attempt.owner.is_none())
    }

    /// The live task that has this unique key, if the key has been loaded.
    pub fn holder_of(&self, key: &Label) -> Option<&TaskId> {
        self.unique_keys.get(key)
    }

    pub fn queues(&self) -> &ReadyQueues {
        &self.queues
    }

    pub fn apps(&self) -> &BTreeMap<AppName, App> {
        &self.apps
    }
}

/// Changing tasks.
impl WorkingSet {
    /// Takes in a task as its row has it, or with no `saved` a draft. Queues and permits already count a stored task.
    pub(super) fn put(&mut self, task: Box<Task>, saved: Option<Saved>) {
        let (id, indexed) = (task.id.clone(), if saved.is_some() { Indexed::of(&task) } else { Indexed::default() });
        if let Some((queue, position)) = &indexed.queue {
            self.queues.loaded(queue, *position, &id);
        }
        if let Some(key) = task.unique_key() {
            self.unique_keys.insert(key.clone(), id.clone());
        }
        self.count_attempt(&id, indexed.attempt.as_ref(), 1);
        match self.entries.get_mut(&id) {
            Some(deleted) => (deleted.task, deleted.deleted) = (task, Deleted::AndReplaced),
            None => {
                let (dirty, deleted) = (Dirty::No, Deleted::No);
                let entry = Entry { task, saved, dirty, deleted, is_touched: true, since: self.now, missing: None };
                self.entries.insert(id.clone(), entry);
                self.touched.push(id);
            }
        }
    }

    /// After a report, a change that leaves the attempt running need not be committed in this cycle.
    pub(super) fn update<T>(
        &mut self,
        id: &TaskId,
        is_report: bool,
        change: impl FnOnce(&mut Task) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let entry = self.entries.get_mut(id).filter(|entry| entry.deleted != Deleted::Yes);
        let entry = entry.ok_or_else(|| Refusal::no_task(id))?;
        let before = Indexed::of(&entry.task);
        let outcome = change(&mut entry.task)?;
        let after = Indexed::of(&entry.task);

        let can_wait = is_report && entry.task.is_running() && entry.dirty != Dirty::Now;
        entry.dirty = if can_wait { Dirty::AtFlush } else { Dirty::Now };
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(id.clone());
        }
        if after.attempt.is_none() || before.attempt != after.attempt {
            (entry.since, entry.missing) = (self.now, None);
        }
        // A stage may begin and end in one report, so an attempt that was never seen begun may have started too.
        let began = !before.is_begun() && (after.is_begun() || (is_report && entry.task.executor_id.is_some()));
        if let Some(attempt) = after.attempt.as_ref().or(before.attempt.as_ref()).filter(|_| began) {
            let now = self.now.wall;
            let waited = now.since(entry.task.due.max(entry.task.times.created));
            self.app(&attempt.app).started(now, waited);
            self.waits.push((attempt.app.clone(), waited));
        }
        self.reindex(id, &before, &after);
        Ok(outcome)
    }

    /// Marks a task for deletion in this cycle's commit.
    pub(super) fn delete(&mut self, id: &TaskId) {
        let Some(entry) = self.entries.get_mut(id).filter(|entry| entry.deleted != Deleted::Yes) else { return };
        (entry.deleted, entry.dirty) = (Deleted::Yes, Dirty::Now);
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(id.clone());
        }
        let before = Indexed::of(&entry.task);
        self.reindex(id, &before, &Indexed::default());
    }

    pub(super) fn mark_missing(&mut self, id: &TaskId, missing: Missing) {
        self.entries.entry(id.clone()).and_modify(|entry| entry.missing = Some(missing));
    }

    fn reindex(&mut self, id: &TaskId, before: &Indexed, after: &Indexed) {
        if before.queue != after.queue {
            if let Some((queue, position)) = &before.queue {
                self.queues.leave(queue, *position);
                self.check_permits_of(queue);
            }
            if let Some((queue, position)) = &after.queue {
                self.queues.join(queue, *position, id);
                self.check_permits_of(queue);
            }
        }
        if before.attempt != after.attempt {
            self.count_attempt(id, before.attempt.as_ref(), -1);
            self.count_attempt(id, after.attempt.as_ref(), 1);
            match (&before.attempt, &after.attempt) {
                (Some(attempt), None) if attempt.is_begun => self.app(&attempt.app).ended(),
                (_, Some(attempt)) if !attempt.is_begun && attempt.state != AttemptState::Live => {
                    self.withdrawals.insert(attempt.app.clone());
                }
                _ => {}
            }
        }
        if before.permit != after.permit {
            before.permit.iter().for_each(|key| self.permits.release(key));
            after.permit.iter().for_each(|key| self.permits.hold(key.clone(), 1));
        }
        if before.unique_key != after.unique_key {
            self.forget_unique_key(id, before.unique_key.as_ref());
            self.unique_keys.extend(after.unique_key.clone().map(|key| (key, id.clone())));
        }
    }

    fn check_permits_of(&mut self, queue: &Queue) {
        if let Target::Key(key) = &queue.target {
            self.permits.check(key);
        }
    }

    fn forget_unique_key(&mut self, id: &TaskId, key: Option<&Label>) {
        if let Some(key) = key.filter(|key| self.unique_keys.get(*key) == Some(id)) {
            self.unique_keys.remove(key);
        }
    }

    fn count_attempt(&mut self, id: &TaskId, attempt: Option<&IndexedAttempt>, change: i32) {
        let Some(attempt) = attempt else { return };
        self.app(&attempt.app).count_attempt(attempt.is_begun, change);
        match change > 0 {
            true => self.in_flight.insert(attempt.seq, id.clone()),
            false => self.in_flight.remove(&attempt.seq),
        };
    }
}

/// Loading, saving and letting go.
impl WorkingSet {
    pub(super) fn new(summary: &StoredSummary) -> Self {
        let mut set = Self::default();
        for (queue, length, earliest) in &summary.queues {
            let Ok(queue) = queue.parse::<Queue>() else { continue };
            set.queues.grow(&queue, *length as usize, (*earliest, 0));
            set.check_permits_of(&queue);
        }
        for (key, held) in &summary.permits {
            set.permits.hold(Label::unchecked(key), *held as u32);
        }
        set
    }

    pub(super) fn contains(&self, id: &TaskId) -> bool {
        self.entries.contains_key(id)
    }

    /// True only once in a cycle, and only for a task that is not in memory.
    pub(super) fn needs_lookup(&mut self, id: &TaskId) -> bool {
        !self.contains(id) && self.ids_looked_up.insert(id.clone())
    }

    pub(super) fn key_needs_lookup(&mut self, key: &Label) -> bool {
        self.keys_looked_up.insert(key.clone())
    }

    pub(super) fn take_touched(&mut self) -> Vec<TaskId> {
        std::mem::take(&mut self.touched)
    }

    pub(super) fn entry_mut(&mut self, id: &TaskId) -> Option<&mut Entry> {
        self.entries.get_mut(id)
    }

    /// Lets go of what need not stay in memory after a commit. Gives whether any change is still to be written.
    pub(super) fn end_cycle(&mut self, touched: Vec<TaskId>, mut on_done: impl FnMut(&Task)) -> bool {
        for id in touched {
            let Some(entry) = self.entries.get_mut(&id) else { continue };
            entry.is_touched = entry.dirty != Dirty::No;
            let (task, is_deleted) = (&entry.task, entry.deleted != Deleted::No);
            if entry.is_touched {
                self.touched.push(id);
                continue;
            }
            if task.is_done() && !is_deleted {
                on_done(task);
            }
            // A parent hears from each of its subtasks, and may be large, so it is not read again every time.
            let stays = task.open_attempt.is_some() || (task.map_cache.is_some() && task.queue.is_none());
            if is_deleted || !stays {
                self.evict(&id);
            }
        }
        self.queues.committed();
        self.ids_looked_up.clear();
        self.keys_looked_up.clear();
        !self.touched.is_empty()
    }

    pub(super) fn on_tick(&mut self) {
        self.apps.values_mut().for_each(App::tick);
        let idle = self.entries.values().filter(|entry| entry.task.open_attempt.is_none() && !entry.is_touched);
        let stale = idle.filter(|entry| self.now.steady > entry.since.steady + MAP_CACHE_LIFE);
        for id in stale.map(|entry| entry.task.id.clone()).collect::<Vec<_>>() {
            self.evict(&id);
        }
    }

    fn evict(&mut self, id: &TaskId) {
        let Some(entry) = self.entries.remove(id).filter(|entry| entry.deleted != Deleted::Yes) else { return };
        self.forget_unique_key(id, entry.task.unique_key());
        if let Some(queue) = &entry.task.queue {
            self.queues.evicted(queue, position(&entry.task));
        }
    }
}

/// Its parts.
impl WorkingSet {
    pub(super) fn now(&self) -> Moment {
        self.now
    }

    pub(super) fn set_time(&mut self, now: Moment) {
        self.now = now;
    }

    pub(super) fn app(&mut self, name: &AppName) -> &mut App {
        self.apps.entry(name.clone()).or_default()
    }

    pub(super) fn record_activity(&mut self, name: &AppName, statuses: impl Iterator<Item = Status>) {
        if let Some(app) = self.apps.get_mut(name) {
            statuses.for_each(|status| app.record(status, self.now.wall));
        }
    }

    pub(super) fn unsaved_apps(&mut self) -> impl Iterator<Item = (&AppName, &Stored)> {
        self.apps.iter_mut().filter_map(|(name, app)| Some((name, app.take_unsaved()?)))
    }

    pub(super) fn queues_mut(&mut self) -> &mut ReadyQueues {
        &mut self.queues
    }

    pub(super) fn permits(&mut self) -> &mut Permits {
        &mut self.permits
    }

    pub(super) fn has_keys_to_check(&mut self) -> bool {
        self.permits.retain_wanted(|key| self.queues.waiting(&Target::Key(key.clone())) > 0)
    }

    pub(super) fn take_withdrawals(&mut self) -> BTreeSet<AppName> {
        std::mem::take(&mut self.withdrawals)
    }

    pub(super) fn take_waits(&mut self) -> Vec<(AppName, Duration)> {
        std::mem::take(&mut self.waits)
    }
}
