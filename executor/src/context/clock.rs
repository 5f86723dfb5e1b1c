//! The time that a stage has run, apart from the time that it has waited for a worker process or for Redis.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use baton_shared::lock;
use tokio::sync::Notify;

pub struct Clock {
    /// With the time at which it was taken.
    last: Mutex<(Reading, Instant)>,
    paused: Notify,
}

#[derive(Clone, Copy, Default)]
pub struct Reading {
    pub ran: Duration,
    /// What `ran` was when a step was last recorded.
    pub at_last_step: Option<Duration>,
    pub waited: Duration,
    pub is_waiting: bool,
    /// It waits for Redis to take a report.
    is_held: bool,
}

/// Keeps its clock from running.
pub struct Hold<'a>(&'a Clock);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.change(|reading| reading.is_held = false);
    }
}

impl Clock {
    pub fn start() -> Self {
        Self { last: Mutex::new((Reading::default(), Instant::now())), paused: Notify::new() }
    }

    pub fn read(&self) -> Reading {
        let (reading, at) = &mut *lock(&self.last);
        let passed = at.elapsed();
        *at += passed;
        if !reading.is_held {
            *(if reading.is_waiting { &mut reading.waited } else { &mut reading.ran }) += passed;
        }
        *reading
    }

    pub fn pause(&self) {
        self.change(|reading| reading.is_waiting = true);
        self.paused.notify_waiters();
    }

    pub fn resume(&self) {
        self.change(|reading| reading.is_waiting = false);
    }

    pub fn note_step(&self) {
        self.change(|reading| reading.at_last_step = Some(reading.ran));
    }

    pub fn hold(&self) -> Hold<'_> {
        self.change(|reading| reading.is_held = true);
        Hold(self)
    }

    /// For a new attempt.
    pub fn restart(&self) {
        self.change(|reading| *reading = Reading::default());
    }

    /// Waits for a pause after this is called.
    pub fn paused(&self) -> impl Future<Output = ()> {
        self.paused.notified()
    }

    fn change(&self, change: impl FnOnce(&mut Reading)) {
        self.read();
        change(&mut lock(&self.last).0);
    }
}
