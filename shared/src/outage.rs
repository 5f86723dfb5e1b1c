//! Waiting for a server that is away, without a hot loop or a flood of logs.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Short, so that work goes on soon after the server is back.
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const REMIND_EVERY: Duration = Duration::from_secs(30);

pub struct Outage {
    what: &'static str,
    pauses: Option<ExponentialBackoff>,
    logged: Option<Instant>,
    announced: bool,
}

impl Outage {
    /// `what` completes "cannot ...", as in "read tasks".
    pub fn new(what: &'static str) -> Self {
        Self { what, pauses: None, logged: None, announced: false }
    }

    /// Notes a failure, and gives the time to wait before the next try.
    pub fn failed(&mut self, error: &impl Display) -> Duration {
        if self.logged.is_none_or(|at| at.elapsed() >= REMIND_EVERY) {
            tracing::warn!(%error, "cannot {}; waiting and trying again", self.what);
            (self.logged, self.announced) = (Some(Instant::now()), true);
        }
        let pauses = ExponentialBuilder::new().with_min_delay(Duration::from_millis(20)).with_max_delay(LONGEST_PAUSE);
        self.pauses.get_or_insert_with(|| pauses.without_max_times().build()).next().unwrap_or(LONGEST_PAUSE)
    }

    pub fn succeeded(&mut self) {
        self.pauses = None;
        if std::mem::take(&mut self.announced) {
            tracing::info!("can {} again", self.what);
        }
    }
}
