//! The tasks that are in memory: all that are in flight, large ones that have just been used, and any other only for
//! the cycle that touches it.
//!
//! Every change goes through [`WorkingSet::update`], which compares where the task was counted before and after, and
//! keeps the ready queues, the applications' counts, the permits and the unique keys in step. So no rule has to.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use baton_shared::{AppName, Label, TaskId};

use super::{
    activity::{self, Happened},
    apps::{App, Stored},
    batches::Batches,
    entry::{Deleted, Dirty, Entry, InFlight, Indexed, IndexedAttempt, Missing, Moment, Saved, position},
    links::Links,
    permits::Permits,
    rates::RateKeys,
    ready_queues::{Plan, ReadyQueues},
};
use crate::{
    lifecycle::{AttemptState, Queue, Refusal, Target, Task},
    scheduler::interface::ByMethod,
    store::{SMALL_ROW, StoredSummary},
};

/// A large task is kept in memory for this long after it was last touched, since the next thing often happens soon.
const KEPT_FOR: Duration = Duration::from_secs(2);
/// The most memory that those take.
const KEPT_BYTES: usize = 64 << 20;
/// A `run_task` counts this many times over, for its copies on the way to Redis, in stream checks, and in its report.
const MESSAGE_COPIES: usize = 8;

#[derive(Default)]
pub struct WorkingSet {
    now: Moment,
    entries: foldhash::HashMap<TaskId, Entry>,
    /// Entries that this cycle has loaded or changed, and those that still have changes to write.
    touched: Vec<TaskId>,
    /// The memory of the tasks in flight, and of the others that are kept between cycles.
    in_flight_bytes: usize,
    kept_bytes: usize,

    /// The tasks that have an open attempt, by `seq`.
    in_flight: BTreeMap<i64, TaskId>,
    unique_keys: HashMap<Label, TaskId>,
    queues: ReadyQueues,
    apps: BTreeMap<AppName, App>,
    permits: Permits,
    rate_keys: RateKeys,
    batches: Batches,
    links: Links,
    /// Applications whose streams hold tasks that are no longer wanted there.
    withdrawals: BTreeSet<AppName>,
    /// How long each task that began in this cycle had been due.
    waits: Vec<(AppName, Duration)>,
    activity: ByMethod,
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
    pub(super) fn holder_of(&self, key: &Label) -> Option<&TaskId> {
        self.unique_keys.get(key)
    }

    pub fn queues(&self) -> &ReadyQueues {
        &self.queues
    }

    pub fn permits_held(&self, key: &Label) -> u32 {
        self.permits.held(key)
    }

    pub fn in_flight_bytes(&self) -> usize {
        self.in_flight_bytes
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
            self.unique_keys.insert(key, id.clone());
        }
        self.count_attempt(&id, indexed.attempt.as_ref(), 1);
        match self.entries.get_mut(&id) {
            Some(deleted) => (deleted.task, deleted.deleted) = (task, Deleted::AndReplaced),
            None => {
                let (dirty, deleted) = (Dirty::No, Deleted::No);
                let entry = Entry {
                    task,
                    saved,
                    dirty,
                    deleted,
                    is_touched: true,
                    since: self.now,
                    missing: None,
                    message_bytes: 0,
                    in_flight_bytes: 0,
                    kept_bytes: 0,
                };
                self.entries.insert(id.clone(), entry);
                self.touched.push(id.clone());
            }
        }
        self.weigh(&id, None, indexed.attempt.as_ref());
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
        let (before, status, unsaved) = (Indexed::of(&entry.task), entry.task.status, entry.task.unsaved.history);
        let outcome = change(&mut entry.task)?;
        let after = Indexed::of(&entry.task);

        let can_wait = is_report && entry.task.is_running() && entry.dirty != Dirty::Now && before.links == after.links;
        entry.dirty = if can_wait { Dirty::AtFlush } else { Dirty::Now };
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(id.clone());
        }
        if after.attempt.is_none() || before.attempt != after.attempt {
            (entry.since, entry.missing) = (self.now, None);
        }
        // A stage may begin and end in one report, so an attempt that was never seen begun may have started too.
        let began = !before.is_begun()
            && (after.is_begun() || (is_report && before.attempt.is_some() && entry.task.executor_id.is_some()));
        let (task, now) = (&entry.task, self.now.wall);
        let waited = began.then(|| now.since(task.due.max(task.times.created)));
        let has_ended = after.attempt.is_none() && (began || before.is_begun());
        let entries = task.unsaved.history.saturating_sub(unsaved);
        activity::count(&mut self.activity, task, Happened { status, entries, waited, has_ended }, now);
        if let Some((attempt, waited)) = after.attempt.as_ref().or(before.attempt.as_ref()).zip(waited) {
            self.app(&attempt.app).started(now);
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

    pub(super) fn note_sent(&mut self, id: &TaskId, bytes: usize) {
        let Some(entry) = self.entries.get_mut(id) else { return };
        let Some(app) = entry.task.open_attempt.as_ref().and_then(|attempt| self.apps.get_mut(&attempt.app)) else {
            return;
        };
        let bytes = MESSAGE_COPIES * bytes;
        (entry.message_bytes, entry.in_flight_bytes) = (bytes, entry.in_flight_bytes + bytes);
        app.count_bytes(0, bytes);
        self.in_flight_bytes += bytes;
    }

    /// Counts its memory anew, for the application of its attempt.
    fn weigh(&mut self, id: &TaskId, before: Option<&IndexedAttempt>, after: Option<&IndexedAttempt>) {
        let Some(entry) = before.or(after).and_then(|_| self.entries.get_mut(id)) else { return };
        let message_bytes = |attempt: &IndexedAttempt| if attempt.is_begun { 0 } else { entry.message_bytes };
        let new = after.map_or(0, |attempt| entry.task.footprint() + message_bytes(attempt));
        let old = std::mem::replace(&mut entry.in_flight_bytes, new);
        entry.message_bytes = after.map_or(0, |_| entry.message_bytes);
        self.in_flight_bytes = self.in_flight_bytes + new - old;
        before.into_iter().for_each(|attempt| self.app(&attempt.app).count_bytes(old, 0));
        after.into_iter().for_each(|attempt| self.app(&attempt.app).count_bytes(0, new));
    }

    fn reindex(&mut self, id: &TaskId, before: &Indexed, after: &Indexed) {
        self.weigh(id, before.attempt.as_ref(), after.attempt.as_ref());
        if (&before.key, &before.queue, &before.permit) != (&after.key, &after.queue, &after.permit) {
            before.key.iter().chain(&after.key).for_each(|(key, _)| self.permits.check(key));
        }
        if before.queue != after.queue {
            if let Some((queue, position)) = &before.queue {
                self.queues.leave(queue, *position);
            }
            if let Some((queue, position)) = &after.queue {
                self.queues.join(queue, *position, id);
                if let Target::Batch(kind) = &queue.target {
                    self.batches.expect(kind, self.queues.waiting(&queue.target), position.0);
                }
            }
            for (queue, _) in before.queue.iter().chain(&after.queue) {
                if let Target::Rate(key) = &queue.target {
                    self.rate_keys.check_now(key);
                }
            }
        }
        if before.attempt != after.attempt {
            self.count_attempt(id, before.attempt.as_ref(), -1);
            self.count_attempt(id, after.attempt.as_ref(), 1);
            // Even one that was lost or taken back may have started, with its report still to come.
            let queued = |indexed: &Indexed| indexed.attempt.as_ref().filter(|it| !it.is_begun).map(|it| it.number);
            if let Some((key, limit)) = before.attempt.as_ref().and_then(|attempt| attempt.rate.as_ref())
                && queued(before).is_some_and(|number| queued(after) != Some(number))
            {
                self.rate_keys.started(key, *limit, self.now.wall);
            }
            match (&before.attempt, &after.attempt) {
                (Some(attempt), None) if attempt.is_begun && !attempt.is_passenger => self.app(&attempt.app).ended(),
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
        if before.links != after.links {
            self.relink(id, before, after);
        }
        if before.unique_key != after.unique_key {
            self.forget_unique_key(id, before.unique_key.as_ref());
            self.unique_keys.extend(after.unique_key.clone().map(|key| (key, id.clone())));
        }
    }

    fn relink(&mut self, id: &TaskId, before: &Indexed, after: &Indexed) {
        let (old, new) = (BTreeSet::from_iter(&before.links), BTreeSet::from_iter(&after.links));
        old.difference(&new).for_each(|link| self.links.set((*link).clone(), None));
        new.difference(&old).for_each(|link| self.links.set((*link).clone(), Some(id.clone())));
        if before.line() != after.line() {
            let held = before.line().filter(|_| before.turn == Some(true));
            held.into_iter().for_each(|(line, place)| self.links.left(line.clone(), *place));
            after.line().into_iter().for_each(|(line, _)| self.links.joined(line.clone()));
        }
    }

    /// Has every key that has waiting tasks looked at.
    fn check_all_keys(&mut self) {
        for target in self.queues.targets_from(Target::Key(Label::unchecked(""))) {
            match target {
                Target::Key(key) => self.permits.check(key),
                Target::Rate(key) => self.rate_keys.check_now(key),
                Target::Batch(kind) => self.batches.expect(kind, self.queues.waiting(target), 0),
                _ => {}
            }
        }
    }

    fn forget_unique_key(&mut self, id: &TaskId, key: Option<&Label>) {
        if let Some(key) = key.filter(|key| self.unique_keys.get(*key) == Some(id)) {
            self.unique_keys.remove(key);
        }
    }

    fn count_attempt(&mut self, id: &TaskId, attempt: Option<&IndexedAttempt>, change: i32) {
        let Some(attempt) = attempt else { return };
        self.app(&attempt.app).count_attempt(attempt, change);
        if let Some((key, _)) = attempt.rate.as_ref().filter(|_| !attempt.is_begun) {
            self.rate_keys.count_queued(key, change);
        }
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
        }
        set.check_all_keys();
        for (key, held) in &summary.permits {
            set.permits.hold(Label::unchecked(key), *held as u32);
        }
        set
    }

    pub(super) fn contains(&self, id: &TaskId) -> bool {
        self.entries.contains_key(id)
    }

    /// Compares the permits with what the rows have, which are `stored`, and gives the names whose counts are wrong.
    pub(super) fn check_permits(&mut self, stored: Vec<(String, i64)>, mend: bool) -> Vec<Label> {
        let mut right: HashMap<_, _> =
            stored.iter().map(|(name, count)| (Label::unchecked(name), *count as u32)).collect();
        for entry in self.entries.values() {
            if let Some(count) = entry.saved.as_ref().and_then(|saved| right.get_mut(saved.permit.as_ref()?)) {
                *count = count.saturating_sub(1);
            }
            if let Some(name) = entry.task.permit_name().filter(|_| entry.deleted != Deleted::Yes) {
                *right.entry(name).or_default() += 1;
            }
        }
        self.check_all_keys();
        self.permits.compare(right, mend)
    }

    pub(super) fn take_touched(&mut self) -> Vec<TaskId> {
        std::mem::take(&mut self.touched)
    }

    pub(super) fn entry_mut(&mut self, id: &TaskId) -> Option<&mut Entry> {
        self.entries.get_mut(id)
    }

    /// Lets go of what need not stay in memory after a commit.
    pub(super) fn end_cycle(&mut self, touched: Vec<TaskId>, mut on_done: impl FnMut(&Task)) {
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
            self.kept_bytes -= std::mem::take(&mut entry.kept_bytes);
            let stays = task.open_attempt.is_some() || {
                let (bytes, is_live) = (task.footprint(), !task.is_done() || !task.paged_work.is_empty());
                let has_room = self.kept_bytes == 0 || self.kept_bytes + bytes <= KEPT_BYTES;
                // A `_MAP_` that is collecting its results would have to start again.
                let is_collecting = task.caches().any(|cache| cache.collected.after > 0);
                let is_worth_it = task.caches().next().is_some() || bytes > SMALL_ROW;
                let is_kept = task.queue.is_none() && is_live && (is_collecting || (is_worth_it && has_room));
                entry.kept_bytes = if is_kept { bytes } else { 0 };
                self.kept_bytes += entry.kept_bytes;
                is_kept
            };
            if is_deleted || !stays {
                self.evict(&id);
            }
        }
        self.queues.committed();
    }

    /// Between cycles: the tasks whose changes wait for a flush.
    pub(super) fn unsaved(&self) -> impl Iterator<Item = &Task> {
        self.touched.iter().filter_map(|id| self.get(id))
    }

    pub(super) fn on_tick(&mut self) {
        self.apps.values_mut().for_each(App::tick);
        let idle = self.entries.values().filter(|entry| entry.task.open_attempt.is_none() && !entry.is_touched);
        let stale = idle.filter(|entry| self.now.steady > entry.since.steady + KEPT_FOR);
        for id in stale.map(|entry| entry.task.id.clone()).collect::<Vec<_>>() {
            self.evict(&id);
        }
    }

    fn evict(&mut self, id: &TaskId) {
        let Some(entry) = self.entries.remove(id) else { return };
        self.kept_bytes -= entry.kept_bytes;
        if entry.deleted == Deleted::Yes {
            return;
        }
        self.forget_unique_key(id, entry.task.unique_key().as_ref());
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

    pub(super) fn take_activity(&mut self) -> ByMethod {
        std::mem::take(&mut self.activity)
    }

    pub(super) fn unsaved_apps(&mut self) -> impl Iterator<Item = (&AppName, &Stored)> {
        self.apps.iter_mut().filter_map(|(name, app)| Some((name, app.take_unsaved()?)))
    }

    pub(super) fn queues_mut(&mut self) -> &mut ReadyQueues {
        &mut self.queues
    }

    /// For each target, which of its queues are to give the `count` tasks that are wanted of it.
    pub(super) fn plans(&mut self, wanted: &[(Target, usize)]) -> Vec<Plan> {
        let mut promised = HashMap::<(AppName, Label), usize>::new();
        let mut allow = |queue: &Queue, count: usize| match queue.target.app().zip(queue.share.as_ref()) {
            Some((app, group)) => {
                let Some(room) = self.apps.get(app).and_then(|app| app.room_of_group(group)) else { return count };
                let promised = promised.entry((app.clone(), group.clone())).or_default();
                let allowed = count.min(room.saturating_sub(*promised));
                *promised += allowed;
                allowed
            }
            None if self.rate_keys.must_pass_over(queue, self.now.wall) => 0,
            None => count,
        };
        wanted.iter().map(|(target, count)| self.queues.plan(target, *count, &mut allow)).collect()
    }

    pub(super) fn links(&mut self) -> &mut Links {
        &mut self.links
    }

    pub(super) fn batches(&mut self) -> &mut Batches {
        &mut self.batches
    }

    pub(super) fn permits(&mut self) -> &mut Permits {
        &mut self.permits
    }

    pub(super) fn rate_keys(&mut self) -> &mut RateKeys {
        &mut self.rate_keys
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
