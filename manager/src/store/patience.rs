//! How long to wait for PostgreSQL, whose connection may have died without closing.

use std::{
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

const LEAST: Duration = Duration::from_secs(10);
const MOST: Duration = Duration::from_secs(160);
/// How long a timeout is remembered.
const MEMORY: Duration = Duration::from_secs(600);

/// It starts short, so that a dead connection is soon replaced, and doubles when it runs out, so that a query that is
/// only slow gets through in the end.
#[derive(Debug, Default)]
pub struct Patience(Mutex<Option<(Instant, Duration)>>);

impl Patience {
    pub fn limit(&self) -> Duration {
        let raised = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        raised.filter(|(at, _)| at.elapsed() < MEMORY).map_or(LEAST, |(_, limit)| limit)
    }

    pub fn ran_out(&self, limit: Duration) {
        let raised = (2 * limit).clamp(self.limit(), MOST);
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((Instant::now(), raised));
    }
}
