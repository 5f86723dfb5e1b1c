//! How many tasks each application may have in flight: its window, and the limits that users set.

use std::time::Duration;

use baton_shared::{Timestamp, api::AppLimits};
use serde::{Deserialize, Serialize};

use super::rates::Starts;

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
}

/// What the next leader needs, to keep to the same limits.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Stored {
    limits: AppLimits,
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

    pub fn limits(&self) -> &AppLimits {
        &self.stored.limits
    }

    pub fn set_limits(&mut self, limits: AppLimits) {
        (self.stored.limits, self.is_dirty) = (limits, true);
    }

    pub fn restore(&mut self, stored: Stored) {
        self.stored = stored;
    }

    /// What to store, if that has changed.
    pub(super) fn take_unsaved(&mut self) -> Option<&Stored> {
        std::mem::take(&mut self.is_dirty).then_some(&self.stored)
    }

    pub(super) fn count_attempt(&mut self, is_begun: bool, is_apart: bool, change: i32) {
        self.apart = self.apart.saturating_add_signed(if is_apart { change } else { 0 });
        self.in_flight = self.in_flight.saturating_add_signed(change);
        self.queued = self.queued.saturating_add_signed(if is_begun { 0 } else { change });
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
        is_higher && self.mixed_for == 0 && self.is_slow(slots) && self.in_flight > slots
    }

    /// A task of this priority is being sent, or is next.
    pub fn note_priority(&mut self, priority: i32) {
        if self.priority.replace(priority).is_some_and(|last| last != priority) {
            self.mixed_for = MIXED_FOR;
        }
    }

    /// How many more may be queued now; and when to ask again, if it is the rate limit that binds.
    pub fn room(&mut self, slots: u32, now: Timestamp) -> (u32, Option<Duration>) {
        let limits = &self.stored.limits;
        let window = self.window(slots).saturating_add(self.apart);
        let most = if limits.paused { 0 } else { window.min(limits.max_concurrency.unwrap_or(u32::MAX)) };
        let room = most.saturating_sub(self.in_flight);
        let Some(rate) = limits.rate_limit else { return (room, None) };
        // A queued task may start at any moment, so it counts as if it just had.
        let allowed = rate.count.saturating_sub(self.stored.starts.count(now, rate).saturating_add(self.queued));
        (room.min(allowed), self.stored.starts.next_end(rate).filter(|_| allowed < room).map(|at| at.since(now)))
    }

    pub(super) fn started(&mut self, now: Timestamp) {
        let Some(rate) = self.stored.limits.rate_limit else { return };
        self.stored.starts.add(now, rate);
        self.is_dirty = true;
    }

    /// Whether its tasks end within a tick of being queued.
    pub fn is_quick(&self) -> bool {
        self.ended_in_a_tick() >= self.in_flight.max(8)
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
