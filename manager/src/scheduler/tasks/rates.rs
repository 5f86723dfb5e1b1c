//! Counts recent starts, for the rate limits of applications and of rate keys.

use std::collections::{BTreeSet, HashMap, VecDeque};

use baton_shared::{Label, Timestamp, api::RateLimit};
use serde::{Deserialize, Serialize};

use crate::lifecycle::{Queue, Target};

/// Starts are remembered in about this many groups.
const GROUPS: u32 = 32;

/// The first and last time of each group of starts, and its size.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Starts(VecDeque<(i64, i64, u32)>);

impl Starts {
    pub fn add(&mut self, now: Timestamp, limit: RateLimit) {
        match self.0.back_mut() {
            Some((first, last, count)) if now.since(Timestamp::from_millis(*first)) <= limit.per.get() / GROUPS => {
                (*last, *count) = (now.millis().max(*last), count.saturating_add(1));
            }
            _ => self.0.push_back((now.millis(), now.millis(), 1)),
        }
    }

    /// How many still count. The others are forgotten.
    pub fn count(&mut self, now: Timestamp, limit: RateLimit) -> u32 {
        // After the clock has stepped back, they count as if they had just been.
        for (first, last, _) in self.0.iter_mut().filter(|(_, last, _)| *last > now.millis()) {
            (*first, *last) = (now.millis(), now.millis());
        }
        self.0.retain(|(_, last, _)| ends_at(*last, limit) > now);
        self.0.iter().fold(0, |sum: u32, (.., count)| sum.saturating_add(*count))
    }

    /// When the oldest of them stop counting.
    pub fn next_end(&self, limit: RateLimit) -> Option<Timestamp> {
        self.0.front().map(|(_, last, _)| ends_at(*last, limit))
    }

    fn remove_last(&mut self) {
        self.0.back_mut().into_iter().for_each(|(.., count)| *count -= 1);
        self.0.pop_back_if(|(.., count)| *count == 0);
    }
}

fn ends_at(last: i64, limit: RateLimit) -> Timestamp {
    Timestamp::from_millis(last + 1) + limit.per.get()
}

/// The rate keys that tasks wait for, or have lately started under.
#[derive(Default)]
pub struct RateKeys {
    keys: HashMap<Label, Key>,
    /// When each is to be looked at again.
    checks: BTreeSet<(Timestamp, Label)>,
    unsaved: BTreeSet<Label>,
    last_look: Timestamp,
}

#[derive(Default)]
struct Key {
    stored: Stored,
    /// Attempts that no executor has begun. One may start at any moment, so it counts as if it just had.
    queued: u32,
    /// When tasks were let through to their application's queue. It keeps the rest from crowding in there.
    let_through: Starts,
    /// The same for tasks that cannot start anyway, by their share. They take no other share's turn.
    blocked: HashMap<Option<Label>, Starts>,
    check_at: Option<Timestamp>,
}

/// What the next leader needs, to keep to the same limit.
#[derive(Default, Serialize, Deserialize)]
pub struct Stored {
    /// That of the last task that was looked at.
    limit: Option<RateLimit>,
    starts: Starts,
}

impl Key {
    fn spent(&mut self, now: Timestamp, limit: RateLimit) -> u32 {
        self.stored.limit = Some(limit);
        self.stored.starts.count(now, limit).saturating_add(self.queued)
    }

    fn room(&mut self, now: Timestamp, limit: RateLimit) -> u32 {
        limit.count.saturating_sub(self.spent(now, limit).max(self.let_through.count(now, limit)))
    }
}

impl RateKeys {
    /// Whether a task may leave the key's queue now. If so, it is counted as having left.
    pub fn let_through(&mut self, name: &Label, limit: RateLimit, now: Timestamp) -> bool {
        let key = self.key(name);
        let has_room = key.room(now, limit) > 0;
        if has_room {
            key.let_through.add(now, limit);
        }
        has_room
    }

    /// As `let_through`, for a task that something else holds up. Each share lets those go at the key's rate, so that
    /// few have to come back when they could start.
    pub fn let_blocked_through(&mut self, queue: &Queue, limit: RateLimit, now: Timestamp) -> bool {
        let Target::Rate(name) = &queue.target else { return false };
        let key = self.key(name);
        key.stored.limit = Some(limit);
        let passed = key.blocked.entry(queue.share.clone()).or_default();
        let has_room = passed.count(now, limit) < limit.count;
        if has_room {
            passed.add(now, limit);
        }
        has_room
    }

    /// Whether this queue has let through all the blocked tasks that it may for now.
    pub(super) fn must_pass_over(&mut self, queue: &Queue, now: Timestamp) -> bool {
        let Target::Rate(name) = &queue.target else { return false };
        let Some(Key { stored: Stored { limit: Some(limit), .. }, blocked, .. }) = self.keys.get_mut(name) else {
            return false;
        };
        blocked.get_mut(&queue.share).is_some_and(|passed| passed.count(now, *limit) >= limit.count)
    }

    /// Whether a task may be sent to an executor now. If not, it must go back to the key's queue.
    pub fn may_send(&mut self, name: &Label, limit: RateLimit, now: Timestamp) -> bool {
        let key = self.key(name);
        let has_room = key.spent(now, limit) < limit.count;
        if !has_room {
            key.let_through.remove_last();
        }
        has_room
    }

    /// Some of the keys whose time has come, each with how many tasks it seems to have room for.
    pub fn take_due(&mut self, now: Timestamp, most: usize) -> Vec<(Label, usize)> {
        if std::mem::replace(&mut self.last_look, now) > now {
            Vec::from_iter(self.keys.keys().cloned()).iter().for_each(|name| self.check_now(name));
        }
        let mut due = Vec::new();
        while due.len() < most
            && self.next_check().is_some_and(|at| at <= now)
            && let Some((_, name)) = self.checks.pop_first()
        {
            let key = self.key(&name);
            key.check_at = None;
            due.push((name, key.stored.limit.map_or(0, |limit| key.room(now, limit) as usize)));
        }
        due
    }

    pub fn next_check(&self) -> Option<Timestamp> {
        self.checks.first().map(|(at, _)| *at)
    }

    pub fn check_now(&mut self, name: &Label) {
        self.check_at(name, Timestamp::default());
    }

    /// Has a key that is full, or that nobody waits for, looked at when it next changes. An idle one is forgotten.
    pub fn rest(&mut self, name: &Label, now: Timestamp, is_wanted: bool) {
        let key = self.key(name);
        let next = key.stored.limit.and_then(|limit| {
            key.room(now, limit);
            key.blocked.retain(|_, passed| passed.count(now, limit) > 0);
            let all = [&key.stored.starts, &key.let_through].into_iter().chain(key.blocked.values());
            all.filter_map(|starts| starts.next_end(limit)).min()
        });
        match next {
            Some(at) => self.check_at(name, at),
            None if is_wanted || key.queued > 0 || key.check_at.is_some() => {}
            None => {
                self.keys.remove(name);
                self.unsaved.insert(name.clone());
            }
        }
    }

    pub fn restore(&mut self, name: &Label, stored: Stored) {
        self.key(name).stored = stored;
        self.check_now(name);
    }

    pub(super) fn count_queued(&mut self, name: &Label, change: i32) {
        let key = self.key(name);
        key.queued = key.queued.saturating_add_signed(change);
    }

    /// A queued attempt has begun, or may have.
    pub(super) fn started(&mut self, name: &Label, limit: RateLimit, now: Timestamp) {
        let stored = &mut self.key(name).stored;
        stored.limit = Some(limit);
        stored.starts.add(now, limit);
        self.unsaved.insert(name.clone());
        self.check_at(name, ends_at(now.millis(), limit));
    }

    /// What to store for each key that has changed, or none to remove it.
    pub(super) fn take_unsaved(&mut self) -> impl Iterator<Item = (Label, Option<&Stored>)> {
        let keys = &self.keys;
        std::mem::take(&mut self.unsaved).into_iter().map(|name| (name.clone(), keys.get(&name).map(|key| &key.stored)))
    }

    fn check_at(&mut self, name: &Label, at: Timestamp) {
        let key = self.key(name);
        if key.check_at.is_none_or(|earlier| at < earlier) {
            if let Some(later) = key.check_at.replace(at) {
                self.checks.remove(&(later, name.clone()));
            }
            self.checks.insert((at, name.clone()));
        }
    }

    fn key(&mut self, name: &Label) -> &mut Key {
        self.keys.entry(name.clone()).or_default()
    }
}
