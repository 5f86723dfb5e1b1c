//! How many tasks each application may have in flight: its window, and the limits that users set.

use std::{collections::HashMap, time::Duration};

use baton_shared::{Label, Timestamp, api::AppSettings};
use serde::{Deserialize, Serialize};

use super::{entry::IndexedAttempt, rates::Starts};

/// Enough that a new executor finds work, and that a missing one is noticed by a timeout.
const WINDOW_WITH_NO_EXECUTOR: u32 = 16;
/// The most that speed can add to a window.
const LARGEST_STRETCH: u32 = 8_192;
/// An application counts as using priorities for this many ticks after it has last mixed them: ten minutes.
const MIXED_FOR: u32 = 2_400;
/// With fewer ends for each slot in a tick, tasks take more than about 30 ms.
const QUICK_ENDS: u32 = 8;

#[derive(Debug, Default)]
pub struct App {
    in_flight: u32,
    /// Of those, how many no executor has begun.
    queued: u32,
    /// And how many run apart from the usual worker processes, and so take none of the window.
    apart: u32,
    /// And how many share the call of another.
    passengers: u32,
    /// For each group that has any in flight, how many.
    groups: HashMap<Label, u32>,
    /// The memory that they take, here and in Redis.
    bytes: usize,
    stored: Stored,
    /// `stored` has changed.
    is_dirty: bool,
    /// Attempts that ended since the last tick, and in the tick before.
    ended: [u32; 2],
    /// That of the last task that was sent, and for how many more ticks it counts as using priorities.
    priority: Option<i32>,
    mixed_for: u32,
    batches_had_odd_call: bool,
}

/// How much more an application may be sent.
#[derive(Debug, Clone, Copy)]
pub struct Room {
    /// In its window, where a batch counts once.
    pub calls: usize,
    /// Under the limits that users set, where each of its items counts.
    pub tasks: usize,
}

/// What the next leader needs, to keep to the same limits.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stored {
    limits: AppSettings,
    starts: Starts,
}

impl App {
    /// How many of its attempts are queued or running.
    pub fn in_flight(&self) -> u32 {
        self.in_flight
    }

    pub fn queued(&self) -> u32 {
        self.queued
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn count_bytes(&mut self, before: usize, after: usize) {
        self.bytes = (self.bytes + after).saturating_sub(before);
    }

    pub fn limits(&self) -> &AppSettings {
        &self.stored.limits
    }

    pub fn set_limits(&mut self, limits: AppSettings) {
        (self.stored.limits, self.is_dirty) = (limits, true);
    }

    pub fn restore(&mut self, stored: Stored) {
        self.stored = stored;
    }

    /// What to store, if that has changed.
    pub(super) fn take_unsaved(&mut self) -> Option<&Stored> {
        std::mem::take(&mut self.is_dirty).then_some(&self.stored)
    }

    /// How many slots its attempts need.
    pub fn calls(&self) -> u32 {
        self.in_flight.saturating_sub(self.passengers)
    }

    pub(super) fn count_attempt(&mut self, attempt: &IndexedAttempt, change: i32) {
        let counts = [
            (&mut self.in_flight, true),
            (&mut self.queued, !attempt.is_begun),
            (&mut self.apart, attempt.is_apart),
            (&mut self.passengers, attempt.is_passenger),
        ];
        for (count, _) in counts.into_iter().filter(|(_, applies)| *applies) {
            *count = count.saturating_add_signed(change);
        }
        if let Some(group) = &attempt.group {
            let count = self.groups.remove(group).unwrap_or(0).saturating_add_signed(change);
            self.groups.extend((count > 0).then(|| (group.clone(), count)));
        }
    }

    /// When batches and other tasks share an odd number of calls, they take turns at the last. Gives 1 for batches.
    pub fn take_odd_call(&mut self, calls: usize) -> usize {
        self.batches_had_odd_call ^= calls % 2 == 1;
        self.batches_had_odd_call.into()
    }

    /// None if groups have no limit.
    pub(super) fn room_of_group(&self, group: &Label) -> Option<usize> {
        let most = self.stored.limits.group_concurrency?;
        Some(most.saturating_sub(self.groups.get(group).copied().unwrap_or(0)) as usize)
    }

    /// One task for each slot and one behind it, and as many more as have lately ended in a tick.
    pub fn window(&self, slots: u32) -> u32 {
        if slots == 0 {
            return WINDOW_WITH_NO_EXECUTOR;
        }
        let ended = self.ended_in_a_tick();
        // A stream keeps its order. So where priorities matter, slow tasks get a queue of only about 20 ms.
        if self.mixed_for > 0 && self.is_slow(slots) {
            return slots.saturating_add(1 + ended / 12);
        }
        slots.saturating_mul(2).saturating_add(ended.min(LARGEST_STRETCH))
    }

    fn is_slow(&self, slots: u32) -> bool {
        self.ended_in_a_tick() / QUICK_ENDS < slots
    }

    /// Whether a task of this priority would stand behind a long queue, made when priorities did not seem to matter.
    pub fn is_first_urgent(&self, priority: i32, slots: u32) -> bool {
        let is_higher = self.priority.is_some_and(|last| last < priority);
        is_higher && self.mixed_for == 0 && self.is_slow(slots) && self.calls() > slots
    }

    /// A task of this priority is being sent, or is next.
    pub fn note_priority(&mut self, priority: i32) {
        if self.priority.replace(priority).is_some_and(|last| last != priority) {
            self.mixed_for = MIXED_FOR;
        }
    }

    /// How many more may be queued now; and when to ask again, if it is the rate limit that binds.
    pub fn room(&mut self, slots: u32, now: Timestamp) -> (Room, Option<Duration>) {
        let limits = &self.stored.limits;
        let calls = self.window(slots).saturating_add(self.apart).saturating_sub(self.calls()) as usize;
        let most = if limits.paused { 0 } else { limits.max_concurrency.unwrap_or(u32::MAX) };
        let tasks = most.saturating_sub(self.in_flight) as usize;
        let Some(rate) = limits.rate_limit else { return (Room { calls, tasks }, None) };
        // A queued task may start at any moment, so it counts as if it just had.
        let allowed =
            rate.count.saturating_sub(self.stored.starts.count(now, rate).saturating_add(self.queued)) as usize;
        let pause = self.stored.starts.next_end(rate).filter(|_| allowed < tasks && calls > 0).map(|at| at.since(now));
        (Room { calls, tasks: tasks.min(allowed) }, pause)
    }

    /// Of so many ready tasks in each group, how many its limits would let start; and its attempts in flight.
    pub fn demand(&mut self, ready: HashMap<Option<Label>, usize>, now: Timestamp) -> usize {
        let room = |group: Option<Label>| group.and_then(|group| self.room_of_group(&group)).unwrap_or(usize::MAX);
        let ready: usize = ready.into_iter().map(|(group, count)| count.min(room(group))).sum();
        self.in_flight as usize + ready.min(self.room(0, now).0.tasks)
    }

    pub(super) fn started(&mut self, now: Timestamp) {
        let Some(rate) = self.stored.limits.rate_limit else { return };
        self.stored.starts.add(now, rate);
        self.is_dirty = true;
    }

    /// Whether its tasks end within a tick of being queued.
    pub fn is_quick(&self) -> bool {
        self.ended_in_a_tick() >= self.calls().max(8)
    }

    pub fn ended_in_a_tick(&self) -> u32 {
        self.ended[0].max(self.ended[1])
    }

    pub(super) fn ended(&mut self) {
        self.ended[0] = self.ended[0].saturating_add(1);
    }

    pub(super) fn tick(&mut self) {
        (self.ended, self.mixed_for) = ([0, self.ended[0]], self.mixed_for.saturating_sub(1));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_slow_tasks_of_mixed_priorities_get_a_short_queue() {
        let mut app = App { ended: [0, 240], ..App::default() };
        app.note_priority(5);
        app.note_priority(5);
        assert_eq!(app.window(100), 440);
        app.note_priority(0);
        assert_eq!((app.window(100), app.window(10)), (121, 260));
        (0..MIXED_FOR).for_each(|_| app.tick());
        assert_eq!(app.window(100), 200);
    }
}
