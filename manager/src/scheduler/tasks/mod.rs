//! The tasks, wherever they are: it loads them from SQL, applies rules to them, and writes what has changed.
//!
//! No other part of the scheduler can change a task but through [`Tasks::update`] and its relatives here.

mod activity;
mod apps;
mod batches;
mod budget;
mod defaults;
mod deleted_ids;
mod dependency_cycles;
mod entry;
mod events;
mod failures;
mod inserted;
mod left_out;
mod links;
mod load;
mod permits;
mod rates;
mod ready_queues;
mod save;
mod steps;
mod unused_ids;
mod value_cache;
mod working_set;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

pub use apps::Room;
use baton_shared::{AppName, Invalid, Label, TaskId, TaskSpec, Timestamp, api::Notification, json};
pub use budget::Cost;
pub use dependency_cycles::{add_order_edges, find_cycle};
pub use entry::{InFlight, Missing, Moment};
pub use links::Waking;

use self::{
    apps::App,
    batches::Batches,
    budget::Budget,
    defaults::Defaults,
    deleted_ids::{DeletedIds, LastAttempt},
    events::EventIds,
    failures::Failures,
    left_out::{LeftOut, Outline},
    links::Links,
    permits::Permits,
    rates::RateKeys,
    unused_ids::UnusedIds,
    value_cache::ValueCache,
    working_set::WorkingSet,
};
use super::{Clock, Settings, kind};
use crate::{
    lifecycle::{self, Context, Refusal, Routing, Task, create, trim::Trimmer, unique_key_of},
    store::{AuditRow, Commit, Counted, Position, Result, Storage, StoredSummary, Tally},
};

/// About how many tasks each step of a cycle deals with, so that none holds up the others for long.
pub const PAGE: usize = 1_000;
/// About what a row costs apart from its values.
pub const ROW_BYTES: usize = 256;
/// How long a change that only shows a task's progress may wait to be committed. A short task starts and ends within
/// this time, and so costs one write.
const FLUSH_DELAY: Duration = Duration::from_millis(50);
/// While so many tasks end in a tick, most wait in an executor for about that long. A mere start then waits longer.
const BUSY_ENDS: u32 = 250;
const BUSY_FLUSH_DELAY: Duration = Duration::from_millis(200);

pub struct Tasks<S> {
    settings: Arc<Settings>,
    storage: S,
    /// That of the lease. A commit fails once another manager has a later one.
    epoch: i64,
    memory: WorkingSet,
    left_out: LeftOut,
    budget: Budget,
    values: ValueCache,
    trimmer: Trimmer,
    deleted_ids: DeletedIds,
    unused_ids: UnusedIds,
    event_ids: EventIds,
    context: Context,
    defaults: Defaults,
    /// How many tasks have each status.
    tally: Tally,
    failures: Failures,
    /// What this cycle will write, apart from the tasks' own rows.
    commit: Commit,
    /// When even the changes that can wait must be committed.
    flush_at: Option<Duration>,
    is_busy: bool,
    must_check_lease: bool,
    /// No stored task wakes before this.
    next_wake: Option<Position>,
    /// When to look for rows that applications have inserted.
    next_poll: Duration,
    extra_poll: Option<inserted::ExtraPoll>,
    /// Whether it has found them all, if this cycle has looked.
    has_all_inserted: Option<bool>,
    /// When a step that was cut short can go on.
    continue_at: Option<Duration>,
}

/// Changing tasks. Each of these takes a task that is in memory.
impl<S: Storage> Tasks<S> {
    /// Applies a rule to a task. The change is committed in this cycle.
    pub fn update<T>(
        &mut self,
        id: &TaskId,
        rule: impl FnOnce(&mut Task, &mut Context) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.memory.update(id, false, |task| lifecycle::apply(task, &mut self.context, rule))
    }

    /// As `update`, but a change that leaves the attempt running waits for the next flush.
    pub fn update_from_report<T>(
        &mut self,
        id: &TaskId,
        rule: impl FnOnce(&mut Task, &mut Context) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let asked = |cx: &Context| cx.effects.len() + cx.notices.len();
        let before = asked(&self.context);
        let outcome = self.memory.update(id, true, |task| lifecycle::apply(task, &mut self.context, rule));
        // What others are told of a change must not outlast it.
        if asked(&self.context) > before {
            self.review(id);
        }
        outcome
    }

    /// Applies the rules to a task to which nothing has happened but time, or a change around it.
    pub fn review(&mut self, id: &TaskId) {
        let _ = self.update(id, |_, _| Ok(()));
    }

    /// Applies a rule that can make a task live again, unless another has taken its unique key meanwhile.
    pub async fn revive(
        &mut self,
        id: &TaskId,
        rule: impl FnOnce(&mut Task, &mut Context) -> Result<(), Refusal>,
    ) -> Result<Result<(), Refusal>> {
        let key = self.get(id).filter(|task| task.is_done()).and_then(|task| task.spec.unique_key.clone());
        Ok(self.check_key_is_free(id, key).await?.and_then(|()| self.update(id, rule)))
    }

    /// Refuses if a live task other than `id` has this unique key.
    pub async fn check_key_is_free(&mut self, id: &TaskId, key: Option<Label>) -> Result<Result<(), Refusal>> {
        self.load_unique_keys(key.iter().cloned().collect()).await?;
        Ok(match key.and_then(|key| self.holder_of(&key)).filter(|holder| *holder != id) {
            Some(holder) => {
                Err(Refusal::Conflict(format!("unique_key: the task `{holder}` has the same key and is not done")))
            }
            None => Ok(()),
        })
    }

    /// Takes a new task that has passed its checks.
    pub fn create(&mut self, draft: Box<Task>) {
        let id = draft.id.clone();
        self.put_new(draft);
        let _ = self.update(&id, create::start);
    }

    /// Keeps a task that has not passed them, as a failed one.
    pub fn create_rejected(&mut self, draft: Box<Task>, cause: impl std::fmt::Display) {
        let id = draft.id.clone();
        self.put_new(draft);
        let _ = self.update(&id, |task, cx| create::reject(task, cx, cause));
    }

    fn put_new(&mut self, mut draft: Box<Task>) {
        draft.attempt = self.deleted_ids.last_attempt(&draft.id);
        self.unused_ids.remove(&draft.id);
        self.budget.spend(Cost::Writes, ROW_BYTES + draft.footprint());
        self.memory.put(draft, None);
    }

    /// `may_return` says whether anybody is likely to use its id again.
    pub fn delete(&mut self, id: &TaskId, may_return: bool) {
        if let Some(last) = self.get(id).filter(|_| may_return).and_then(|task| DeletedIds::of(task, self.now().wall)) {
            self.set_registry(kind::DELETED, id, Some(json::to_text(&last)));
            self.remember_deleted(id.clone(), last);
        }
        self.memory.delete(id);
    }

    pub fn remember_deleted(&mut self, id: TaskId, last: LastAttempt) {
        self.deleted_ids.remember(id, last);
    }

    /// Its `run_task` has this size.
    pub fn note_sent(&mut self, id: &TaskId, bytes: usize) {
        self.memory.note_sent(id, bytes);
    }

    /// These were next in line, and stay so.
    pub fn give_turns_back(&mut self, ids: &[TaskId]) {
        for id in ids.iter().rev() {
            let queue = self.get(id).and_then(|task| task.queue.clone());
            queue.iter().for_each(|queue| self.memory.queues_mut().give_turn_back(queue));
        }
    }

    /// Its attempt has been told to stop, and has not yet.
    pub fn note_still_running(&mut self, id: &TaskId) {
        let now = self.now();
        self.memory.entry_mut(id).into_iter().for_each(|entry| entry.since = now);
    }

    pub fn mark_missing(&mut self, id: &TaskId, missing: Missing) {
        self.memory.mark_missing(id, missing);
    }
}

/// Adding to this cycle's commit.
impl<S: Storage> Tasks<S> {
    /// With no body, the entry is removed.
    pub fn set_registry(&mut self, kind: &'static str, name: &str, body: Option<String>) {
        self.commit.registry.insert((kind, name.to_owned()), body);
    }

    /// Stores which task has this place on a list, such as that of a task's dependents.
    pub fn set_link(&mut self, list: TaskId, place: i64, task: Option<TaskId>) {
        self.budget.spend(Cost::Writes, ROW_BYTES);
        self.links().set((list, place), task);
    }

    pub fn add_to_tally(&mut self, counted: &Counted, change: i64) {
        self.tally.add(counted, change);
    }

    pub fn notify(&mut self, notification: Notification, has_earlier: bool) {
        self.commit.trim_notifications.extend(has_earlier.then(|| notification.task_id.clone()));
        self.commit.notifications.push(notification);
    }

    pub fn add_to_audit_log(&mut self, entry: AuditRow) {
        let count = entry.count;
        self.commit.audit.entry(entry.id.clone()).and_modify(|first| first.count += count).or_insert(entry);
    }

    pub fn reply_to_forwarded(&mut self, request_id: String, reply: String) {
        self.commit.replies.push((request_id, reply));
    }

    /// A manager that has lost its lease takes its successor's reports for stale ones, and so has nothing to write.
    /// It must still find out before it acknowledges them.
    pub fn check_lease_at_next_flush(&mut self) {
        self.must_check_lease = true;
    }
}

/// Time.
impl<S: Storage> Tasks<S> {
    pub fn begin_cycle(&mut self, clock: Clock, liveness: Duration) {
        self.memory.set_time(Moment { wall: clock.wall, steady: clock.steady, liveness });
        (self.context.now, self.context.spawn_budget, self.continue_at) = (clock.wall, PAGE, None);
        (self.context.evaluation_units, self.has_all_inserted) = (0, None);
        self.failures.follow(clock.wall);
    }

    pub fn now(&self) -> Moment {
        self.memory.now()
    }

    pub fn on_tick(&mut self) {
        self.is_busy = self.memory.apps().values().map(App::ended_in_a_tick).sum::<u32>() >= BUSY_ENDS;
        self.memory.on_tick();
        self.trimmer.clear();
        self.values.sweep();
        for id in self.deleted_ids.take_expired(self.now().wall) {
            self.set_registry(kind::DELETED, &id, None);
        }
    }

    /// Asks for another cycle, for work that did not fit in this one.
    pub fn continue_in(&mut self, pause: Duration) {
        let at = self.now().steady + pause;
        self.continue_at = Some(self.continue_at.map_or(at, |earlier| earlier.min(at)));
    }

    /// For stream entries to acknowledge, and tasks that have only begun.
    pub fn flush_soon(&mut self) {
        self.flush_within(if self.is_busy { BUSY_FLUSH_DELAY } else { FLUSH_DELAY });
    }

    fn flush_within(&mut self, delay: Duration) {
        let at = self.now().steady + delay;
        self.flush_at = Some(self.flush_at.map_or(at, |earlier| earlier.min(at)));
    }

    pub fn flush_now(&mut self) {
        self.flush_at = Some(Duration::ZERO);
    }

    /// Whether this cycle's commit is a flush: one that also holds the changes that could wait.
    pub fn take_flush(&mut self) -> bool {
        self.flush_at.take_if(|at| *at <= self.memory.now().steady).is_some()
    }

    pub fn sleep_time(&self, clock: Clock) -> Duration {
        let steady = [self.flush_at, self.continue_at, self.extra_poll.map(|poll| poll.at)]
            .into_iter()
            .flatten()
            .fold(self.next_poll, Duration::min);
        let wake = self.next_wake.map_or(Duration::MAX, |(at, _)| Timestamp::from_millis(at).since(clock.wall));
        steady.saturating_sub(clock.steady).min(wake)
    }
}

impl<S: Storage> Tasks<S> {
    pub fn new(settings: Arc<Settings>, storage: S, epoch: i64, seed: u64, summary: &StoredSummary) -> Self {
        let routing = Routing::new(settings.name.clone(), settings.manager.routes.0.clone(), settings.embedded);
        Self {
            context: Context::new(routing, settings.retention(), epoch, seed),
            budget: Budget::new(settings.step_bytes),
            settings,
            storage,
            left_out: LeftOut::default(),
            values: ValueCache::default(),
            trimmer: Trimmer::default(),
            deleted_ids: DeletedIds::default(),
            unused_ids: UnusedIds::default(),
            event_ids: EventIds::default(),
            has_all_inserted: None,
            epoch,
            memory: WorkingSet::new(summary),
            defaults: Defaults::default(),
            tally: Tally::read(&summary.tallies),
            failures: Failures::default(),
            commit: Commit::default(),
            flush_at: None,
            is_busy: false,
            must_check_lease: false,
            next_wake: Some((0, 0)),
            next_poll: Duration::ZERO,
            extra_poll: None,
            continue_at: None,
        }
    }

    /// A task that is in memory. `load` brings one there.
    pub fn get(&self, id: &str) -> Option<&Task> {
        self.memory.get(id)
    }

    /// A task that exists, and that this cycle has had no room to load.
    pub fn left_out(&self, id: &TaskId) -> Option<&Outline> {
        self.left_out.get(id)
    }

    /// For a task that this cycle has tried to load.
    pub fn exists(&self, id: &TaskId) -> bool {
        self.get(id).is_some() || self.left_out(id).is_some()
    }

    /// The live task that has this unique key, once `load_unique_keys` has looked for it.
    pub fn holder_of(&self, key: &Label) -> Option<&TaskId> {
        self.memory.holder_of(key).or_else(|| self.left_out.holder_of(key))
    }

    /// The task that stands for a new one. One that is to take the new one's values must be in memory, or both run.
    pub fn holder_for(&self, spec: &TaskSpec) -> Option<&TaskId> {
        self.holder_of(&unique_key_of(spec)?).filter(|id| spec.debounce.is_none() || self.get(id).is_some())
    }

    pub fn budget(&mut self) -> &mut Budget {
        &mut self.budget
    }

    pub fn trimmer(&mut self) -> &mut Trimmer {
        &mut self.trimmer
    }

    /// Compares the counts of permits with the rows, and gives the names whose counts are wrong.
    pub async fn check_permits(&mut self, mend: bool) -> Result<Vec<Label>> {
        let stored = self.storage.permits().await?;
        Ok(self.memory.check_permits(stored, mend))
    }

    pub fn memory(&self) -> &WorkingSet {
        &self.memory
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn routing(&self) -> &Routing {
        &self.context.routing
    }

    pub fn tally(&self) -> &Tally {
        &self.tally
    }

    pub fn storage(&mut self) -> &mut S {
        &mut self.storage
    }

    /// What rules are given, and where they leave their effects.
    pub fn context(&mut self) -> &mut Context {
        &mut self.context
    }

    pub fn defaults(&mut self) -> &mut Defaults {
        &mut self.defaults
    }

    pub fn apply_defaults(&self, spec: &mut TaskSpec) -> Result<(), Invalid> {
        self.defaults.apply(spec, &self.settings, &self.context.routing)
    }

    pub fn app(&mut self, name: &AppName) -> &mut App {
        self.memory.app(name)
    }

    pub fn permits(&mut self) -> &mut Permits {
        self.memory.permits()
    }

    pub fn links(&mut self) -> &mut Links {
        self.memory.links()
    }

    pub fn batches(&mut self) -> &mut Batches {
        self.memory.batches()
    }

    pub fn rate_keys(&mut self) -> &mut RateKeys {
        self.memory.rate_keys()
    }

    /// Whether any concurrency key may have both a free permit and a task that waits for one.
    pub fn has_keys_to_check(&mut self) -> bool {
        self.memory.has_keys_to_check()
    }

    /// The applications whose streams hold tasks that are no longer wanted there.
    pub fn take_withdrawals(&mut self) -> BTreeSet<AppName> {
        self.memory.take_withdrawals()
    }
}
