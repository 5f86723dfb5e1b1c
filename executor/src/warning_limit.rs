//! Warnings that outside input could otherwise turn into a flood.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

const PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct WarningLimit {
    count: u64,
    logged: Option<Instant>,
}

impl WarningLimit {
    /// Counts every call, and logs now and then with the count so far.
    pub fn warn(&mut self, message: impl Display) {
        self.count += 1;
        if self.logged.is_none_or(|at| at.elapsed() >= PAUSE) {
            self.logged = Some(Instant::now());
            tracing::warn!(count = self.count, "{message}");
        }
    }
}
