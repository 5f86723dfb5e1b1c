//! The time that a stage has run, apart from the time that it has waited for a worker process.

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
}

impl Clock {
    pub fn start() -> Self {
        Self { last: Mutex::new((Reading::default(), Instant::now())), paused: Notify::new() }
    }

    pub fn read(&self) -> Reading {
        let (reading, at) = &mut *lock(&self.last);
        let passed = at.elapsed();
        *at += passed;
        *(if reading.is_waiting { &mut reading.waited } else { &mut reading.ran }) += passed;
        *reading
    }

    pub fn pause(&self) {
        self.set_waiting(true);
        self.paused.notify_waiters();
    }

    pub fn resume(&self) {
        self.set_waiting(false);
    }

    pub fn note_step(&self) {
        let ran = self.read().ran;
        lock(&self.last).0.at_last_step = Some(ran);
    }

    /// Waits for a pause after this is called.
    pub fn paused(&self) -> impl Future<Output = ()> {
        self.paused.notified()
    }

    fn set_waiting(&self, is_waiting: bool) {
        self.read();
        lock(&self.last).0.is_waiting = is_waiting;
    }
}
