//! The tasks that are in memory: all that are in flight, and any other only for the cycle that touches it.
//!
//! Every change goes through [`Desk::update`], which compares where the task stood before and after and keeps the
//! counts and queues in step. So no rule has to.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    time::Duration,
};

use baton_shared::{AppName, Label, TaskId, Timestamp};

use super::{apps::App, lanes::Lanes};
use crate::{
    lifecycle::{Context, Mode, Queue, Refusal, Ruling, Target, Task},
    store::{Counted, Place, Position},
};

#[derive(Default)]
pub struct Desk {
    pub entries: foldhash::HashMap<TaskId, Entry>,
    /// Ids that this cycle has found not to be in SQL.
    pub absent: HashSet<TaskId>,
    /// Unique keys that this cycle has looked up.
    pub known_keys: HashSet<Label>,
    pub unique: HashMap<Label, TaskId>,
    /// Entries that this cycle has loaded or changed, and those that still have changes to write.
    pub touched: Vec<TaskId>,
    /// Queues from which this cycle has loaded tasks.
    pub read_queues: HashSet<Queue>,
    /// By `seq`.
    pub flights: BTreeMap<i64, TaskId>,
    pub lanes: Lanes,
    pub apps: BTreeMap<AppName, App>,
    pub permits: HashMap<Label, Permits>,
    /// Concurrency keys for which a permit may be free and wanted.
    pub stirred: BTreeSet<Label>,
    /// Applications whose streams hold tasks that are no longer wanted there.
    pub withdrawals: BTreeSet<AppName>,
    pub waits: Vec<(AppName, Duration)>,
    pub stamp: Stamp,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Stamp {
    pub steady: Duration,
    pub heard: Duration,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Permits {
    pub held: u32,
    /// That of the last task that asked; 0 if none has in this term.
    pub limit: u32,
}

pub struct Entry {
    pub task: Box<Task>,
    /// None until it has a row.
    pub saved: Option<Saved>,
    pub dirty: Dirty,
    pub is_touched: bool,
    /// A task with this id has been deleted in this cycle; and whether that was this one.
    pub deleted: Option<bool>,
    /// When its flight last changed, or with no flight the task itself.
    pub since: Stamp,
    /// The audit that found it missing from its stream: its round, and the first tick after it.
    pub missing: Option<(u64, u64)>,
}

/// What its row holds.
#[derive(Debug, Clone, Default)]
pub struct Saved {
    pub counted_as: Option<Counted>,
    /// None until this manager has written the row.
    pub place: Option<Place>,
    /// How many results are in the row, and how many are stored in all.
    pub inline: usize,
    pub results: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub enum Dirty {
    No,
    /// It has only moved on within its attempt, which can wait for the next settling.
    Soon,
    Now,
}

/// Everything that a task counts towards.
#[derive(Default, PartialEq)]
struct Footprint {
    queue: Option<(Queue, Position)>,
    flight: Option<FlightMark>,
    permit: Option<Label>,
    unique: Option<Label>,
}

#[derive(PartialEq)]
struct FlightMark {
    app: AppName,
    seq: i64,
    attempt: u32,
    owned: bool,
    mode: Mode,
    renewals: u64,
}

pub fn position(task: &Task) -> Position {
    (task.due.millis(), task.seq)
}

impl Footprint {
    fn of(task: &Task) -> Self {
        Self {
            queue: task.queue.clone().map(|queue| (queue, position(task))),
            flight: task.flight.as_ref().map(|flight| FlightMark {
                app: flight.app.clone(),
                seq: task.seq,
                attempt: task.attempt,
                owned: flight.owner.is_some(),
                mode: flight.mode,
                renewals: flight.claim.as_ref().map_or(0, |claim| claim.renewals),
            }),
            permit: task.held_key().cloned(),
            unique: task.unique_key().cloned(),
        }
    }
}

impl Desk {
    pub fn get(&self, id: &str) -> Option<&Task> {
        self.entries.get(id).filter(|entry| entry.deleted != Some(true)).map(|entry| &*entry.task)
    }

    /// The tasks in flight, in order of submission.
    pub fn in_flight(&self) -> impl DoubleEndedIterator<Item = &Entry> {
        self.flights.values().filter_map(|id| self.entries.get(id))
    }

    pub fn app(&mut self, app: &AppName) -> &mut App {
        self.apps.entry(app.clone()).or_default()
    }

    /// Takes in a task as its row has it, or with no `saved` a draft. Queues and permits already count a stored task.
    pub fn put(&mut self, task: Box<Task>, saved: Option<Saved>) {
        let (id, footprint) =
            (task.id.clone(), if saved.is_some() { Footprint::of(&task) } else { Footprint::default() });
        if let Some((queue, position)) = &footprint.queue {
            self.lanes.loaded(queue, *position, &id);
            self.read_queues.insert(queue.clone());
        }
        if let Some(key) = task.unique_key() {
            self.unique.insert(key.clone(), id.clone());
        }
        self.count_flight(&id, footprint.flight.as_ref(), 1);
        match self.entries.get_mut(&id) {
            Some(deleted) => (deleted.task, deleted.deleted) = (task, Some(false)),
            None => {
                let entry = Entry {
                    task,
                    saved,
                    dirty: Dirty::No,
                    is_touched: true,
                    deleted: None,
                    since: self.stamp,
                    missing: None,
                };
                self.entries.insert(id.clone(), entry);
                self.touched.push(id);
            }
        }
    }

    /// With `can_wait`, a change that leaves the attempt running need not be committed in this cycle.
    pub fn update<T>(
        &mut self,
        id: &TaskId,
        cx: &mut Context,
        can_wait: bool,
        change: impl FnOnce(&mut Task, &mut Context) -> Ruling<T>,
    ) -> Ruling<T> {
        let entry =
            self.entries.get_mut(id).filter(|entry| entry.deleted != Some(true)).ok_or_else(|| Refusal::no_task(id))?;
        let before = Footprint::of(&entry.task);
        let outcome = change(&mut entry.task, cx)?;
        let after = Footprint::of(&entry.task);

        let waits = can_wait && entry.task.is_running() && entry.dirty != Dirty::Now;
        entry.dirty = if waits { Dirty::Soon } else { Dirty::Now };
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(id.clone());
        }
        if after.flight.is_none() || before.flight != after.flight {
            (entry.since, entry.missing) = (self.stamp, None);
        }
        let is_owned = |footprint: &Footprint| footprint.flight.as_ref().is_some_and(|flight| flight.owned);
        // A stage may begin and end in one report, so a flight that was never seen owned may have started too.
        let began = !is_owned(&before) && (is_owned(&after) || (can_wait && entry.task.executor_id.is_some()));
        if let Some(flight) = after.flight.as_ref().or(before.flight.as_ref()).filter(|_| began) {
            let waited = cx.now.since(entry.task.due.max(Timestamp::from_millis(entry.task.created_at)));
            self.app(&flight.app).started(cx.now, waited);
            self.waits.push((flight.app.clone(), waited));
        }
        self.reindex(id, &before, &after);
        Ok(outcome)
    }

    /// Marks a task for deletion in this cycle's commit.
    pub fn delete(&mut self, id: &TaskId) {
        let Some(entry) = self.entries.get_mut(id).filter(|entry| entry.deleted != Some(true)) else { return };
        (entry.deleted, entry.dirty) = (Some(true), Dirty::Now);
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push(id.clone());
        }
        let before = Footprint::of(&entry.task);
        self.reindex(id, &before, &Footprint::default());
    }

    fn reindex(&mut self, id: &TaskId, before: &Footprint, after: &Footprint) {
        if before.queue != after.queue {
            if let Some((queue, position)) = &before.queue {
                self.lanes.leave(queue, *position);
                self.stir(&queue.target);
            }
            if let Some((queue, position)) = &after.queue {
                self.lanes.join(queue, *position, id);
                self.stir(&queue.target);
            }
        }
        if before.flight != after.flight {
            self.count_flight(id, before.flight.as_ref(), -1);
            self.count_flight(id, after.flight.as_ref(), 1);
            match (&before.flight, &after.flight) {
                (Some(flight), None) if flight.owned => self.app(&flight.app).ended(),
                (_, Some(flight)) if !flight.owned && flight.mode != Mode::Live => {
                    self.withdrawals.insert(flight.app.clone());
                }
                _ => {}
            }
        }
        if before.permit != after.permit {
            if let Some(key) = &before.permit {
                self.release(key);
            }
            if let Some(key) = &after.permit {
                self.permits.entry(key.clone()).or_default().held += 1;
            }
        }
        if before.unique != after.unique {
            self.forget_key(id, before.unique.as_ref());
            self.unique.extend(after.unique.clone().map(|key| (key, id.clone())));
        }
    }

    fn stir(&mut self, target: &Target) {
        if let Target::Key(key) = target {
            self.stirred.insert(key.clone());
        }
    }

    fn release(&mut self, key: &Label) {
        self.stirred.insert(key.clone());
        if let Some(permits) = self.permits.get_mut(key) {
            permits.held -= 1;
            if permits.held == 0 {
                self.permits.remove(key);
            }
        }
    }

    fn forget_key(&mut self, id: &TaskId, key: Option<&Label>) {
        if let Some(key) = key.filter(|key| self.unique.get(*key) == Some(id)) {
            self.unique.remove(key);
        }
    }

    fn count_flight(&mut self, id: &TaskId, flight: Option<&FlightMark>, change: i32) {
        let Some(flight) = flight else { return };
        let app = self.app(&flight.app);
        app.in_flight = app.in_flight.saturating_add_signed(change);
        app.queued = app.queued.saturating_add_signed(if flight.owned { 0 } else { change });
        if change > 0 {
            self.flights.insert(flight.seq, id.clone())
        } else {
            self.flights.remove(&flight.seq)
        };
    }

    /// Lets go of a task that has nothing left to write.
    pub fn evict(&mut self, id: &TaskId) {
        let Some(entry) = self.entries.remove(id).filter(|entry| entry.deleted != Some(true)) else { return };
        self.forget_key(id, entry.task.unique_key());
        if let Some(queue) = &entry.task.queue {
            self.lanes.evicted(queue, position(&entry.task));
        }
    }
}
