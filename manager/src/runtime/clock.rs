//! The two clocks of the loop: the time of day, and a steady one that never jumps.

use std::{
    sync::atomic::{AtomicI64, Ordering},
    time::Instant,
};

use baton_shared::Timestamp;

use crate::scheduler::Clock;

/// A smaller difference from the database's clock cannot be told from the time that a query takes.
const TOLERANCE_MILLIS: i64 = 2_000;

/// Stored times follow the database's clock, so managers whose own clocks differ still agree on what is due.
#[derive(Debug)]
pub struct Clocks {
    started: Instant,
    /// The time when `started` was. Counting from it, a step of this machine's clock changes nothing.
    origin: AtomicI64,
}

impl Default for Clocks {
    fn default() -> Self {
        Self { started: Instant::now(), origin: AtomicI64::new(Timestamp::now().millis()) }
    }
}

impl Clocks {
    pub fn read(&self) -> Clock {
        let steady = self.started.elapsed();
        Clock { wall: Timestamp::from_millis(self.origin.load(Ordering::Relaxed)) + steady, steady }
    }

    /// Takes a reading of the database's clock. This machine's is finer, and is used if the two agree.
    pub fn follow(&self, database: Timestamp) {
        let local = Timestamp::now().millis();
        let now = if (local - database.millis()).abs() <= TOLERANCE_MILLIS { local } else { database.millis() };
        let drift = now - self.read().wall.millis();
        if drift.abs() > 2 {
            self.origin.fetch_add(drift, Ordering::Relaxed);
        }
    }
}
