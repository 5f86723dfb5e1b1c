//! How many tasks a pool can use: one for each call that its processes take at once, and a few more while calls are quick.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use baton_shared::lock;
use tokio::sync::Notify;

/// As many tasks are read ahead as there were quick calls in the last one or two of these.
const WINDOW: Duration = Duration::from_millis(25);
/// A stage that waits behind a call this long is in danger of being handed back.
const SLOW: Duration = Duration::from_millis(400);
/// How long nothing is read ahead, after that has proved to be a mistake.
const CAUTION: Duration = Duration::from_secs(3);

pub struct ReadAhead {
    counts: Mutex<Counts>,
    room_changed: Arc<Notify>,
}

struct Counts {
    capacity: usize,
    reservations: usize,
    /// Quick calls in the window that began at `window`, and in the one before.
    quick: [usize; 2],
    window: Instant,
    slow_at: Option<Instant>,
    no_worker_at: Option<Instant>,
}

/// A task that is using a process of the pool, or is about to.
pub struct Reservation(Arc<ReadAhead>);

impl ReadAhead {
    pub fn new(room_changed: Arc<Notify>) -> Self {
        let window = Instant::now();
        let counts = Counts { capacity: 0, reservations: 0, quick: [0; 2], window, slow_at: None, no_worker_at: None };
        Self { counts: Mutex::new(counts), room_changed }
    }

    /// How many more tasks to take, with `spare` of them on the chance that they are not for this pool.
    pub fn room(&self, spare: usize) -> usize {
        let mut counts = lock(&self.counts);
        counts.roll();
        let lately = |at: Option<Instant>| at.is_some_and(|at| at.elapsed() < CAUTION);
        let ahead = match (lately(counts.no_worker_at), lately(counts.slow_at)) {
            (true, _) => 0,
            (false, true) => spare,
            (false, false) => spare + counts.quick[0] + counts.quick[1],
        };
        (counts.capacity + ahead).saturating_sub(counts.reservations)
    }

    pub fn reserve(self: &Arc<Self>) -> Reservation {
        lock(&self.counts).reservations += 1;
        Reservation(self.clone())
    }

    /// How many calls its processes take at once, as they are now.
    pub fn set_capacity(&self, capacity: usize) {
        lock(&self.counts).capacity = capacity;
        self.room_changed.notify_waiters();
    }

    pub fn call_took(&self, time: Duration) {
        let mut counts = lock(&self.counts);
        counts.roll();
        if time < WINDOW {
            counts.quick[0] += 1;
        } else if time > SLOW {
            counts.slow_at = Some(Instant::now());
        }
    }
}

impl Counts {
    fn roll(&mut self) {
        let age = self.window.elapsed();
        if age >= WINDOW {
            self.quick = [0, if age < 2 * WINDOW { self.quick[0] } else { 0 }];
            self.window += age;
        }
    }
}

impl Reservation {
    /// The task is being handed back, since no process came free for it.
    pub fn found_no_worker(&self) {
        lock(&self.0.counts).no_worker_at = Some(Instant::now());
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        lock(&self.0.counts).reservations -= 1;
        self.0.room_changed.notify_waiters();
    }
}
